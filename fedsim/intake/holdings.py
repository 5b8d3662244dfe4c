"""What a site holds apart from any one analysis: its rows."""

from fedsim.errors import InputError
from fedsim.intake.instructions import Mending, PublicDomains, Reading
from fedsim.intake.loaders import Loader
from fedsim.intake.rare_rows import hide_lone_values
from fedsim.intake.reading import Intake, columns_to_read
from fedsim.intake.records import Records, Remarks
from fedsim.intake.row_by_row import UNREADABLE, private_records
from fedsim.kernel.codec import encode
from fedsim.kernel.policy import Policy
from fedsim.kernel.privacy_terms import PrivacyTerms
from fedsim.kernel.supplies import SharedState, provider
from fedsim.tables.table import Table


class Holdings:
    def __init__(self, site: str, loader: Loader) -> None:
        self._site = site
        self._loader = loader
        self._last_read: dict[bytes, Records] = {}

    def records(self, reading: Reading, mending: Mending, min_cell: int) -> Records:
        """The last reading is kept, since bootstrap draws repeat it."""
        key = encode((reading, mending, min_cell))
        if key not in self._last_read:
            self._last_read = {key: self._read(reading, mending, min_cell)}
        return self._last_read[key]

    def private_records(
        self, reading: Reading, mending: Mending, domains: PublicDomains
    ) -> Records:
        try:
            table = self._load(reading, mending)
        except InputError:
            raise InputError(UNREADABLE) from None
        return private_records(self._site, table, reading, mending, domains)

    def _load(self, reading: Reading, mending: Mending) -> Table:
        columns = [mending.columns.get(name, name) for name in columns_to_read(reading)]
        return self._loader.load(columns, reading.dataset)

    def _read(self, reading: Reading, mending: Mending, min_cell: int) -> Records:
        try:
            table = self._load(reading, mending)
        except InputError as error:
            return Records(remarks=Remarks(problems=[str(error)]))
        records = Intake(self._site, reading, mending).records(table)
        return hide_lone_values(records, reading, min_cell)


@provider
def read_records(
    holdings: Holdings, reading: Reading, mending: Mending, policy: Policy, state: SharedState
) -> Records:
    if PrivacyTerms.__name__ in state:
        return holdings.private_records(reading, mending, state[PublicDomains.__name__])
    return holdings.records(reading, mending, policy.min_cell)
