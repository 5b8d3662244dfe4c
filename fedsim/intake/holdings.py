"""What a site holds apart from any one analysis: its rows."""

from dataclasses import replace

from fedsim.errors import InputError
from fedsim.intake.checks.repeats import check_repeats
from fedsim.intake.instructions import Mending, PublicDomains, Reading
from fedsim.intake.loaders import Loader
from fedsim.intake.mending import mend
from fedsim.intake.rare_rows import hide_lone_values, hide_weights_of_rare_outcomes
from fedsim.intake.reading import Intake
from fedsim.intake.records import Records, Remarks
from fedsim.intake.row_by_row import UNREADABLE, private_records
from fedsim.intake.shaping.assembly import one_row_a_patient
from fedsim.intake.shaping.tables import SiteTables
from fedsim.intake.shaping.unnamed import check_unnamed
from fedsim.kernel.codec import encode
from fedsim.kernel.policy import Policy
from fedsim.kernel.privacy_terms import PrivacyTerms
from fedsim.kernel.supplies import SharedState, provider


class Holdings:
    """Holdings are a site's rows, with the random `secret` of its folder if it is a real site."""

    def __init__(
        self, site: str, loader: Loader, simulated: bool = False, secret: str | None = None
    ) -> None:
        self.simulated = simulated
        self.secret = secret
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
        names = [*reading.columns_at(self._site), *mending.where]
        try:
            table = self._loader.load([mending.columns.get(x, x) for x in names], reading.dataset)
        except InputError:
            raise InputError(UNREADABLE) from None
        assert table is not None
        table = mend(table, names, replace(mending, multiply={}), Remarks())
        return private_records(self._site, table, reading, mending, domains)

    def _read(self, reading: Reading, mending: Mending, min_cell: int) -> Records:
        tables = SiteTables(self._site, self._loader, reading, mending, min_cell)
        try:
            table = one_row_a_patient(tables)
        except InputError as error:
            return Records(remarks=Remarks(problems=error.problems))
        if tables.flow.main and not len(table.frame):
            return Records(flow=tables.flow, remarks=tables.remarks)
        records = Intake(self._site, reading, mending, tables.remarks).records(table)
        if reading.identifier is None and records.can_be_described(min_cell):
            repeats = list(check_unnamed(tables, table.headers, records))
            records.remarks.cautions += repeats or check_repeats(records, reading)
        records = hide_lone_values(replace(records, flow=tables.flow), reading, min_cell)
        return hide_weights_of_rare_outcomes(records, reading, min_cell)


@provider
def read_records(
    holdings: Holdings, reading: Reading, mending: Mending, policy: Policy, state: SharedState
) -> Records:
    """Read a site's rows. Every step needs them, so a forbidden preset is refused here."""
    if reading.paper_preset:
        policy.require_paper_presets()
    if PrivacyTerms.__name__ in state:
        return holdings.private_records(reading, mending, state[PublicDomains.__name__])
    return holdings.records(reading, mending, policy.min_cell)


def digest_rows(records: Records) -> bytes:
    return records.digest
