"""What a site holds apart from any one analysis: its rows."""

from fedsim.errors import InputError
from fedsim.kernel.policy import Policy
from fedsim.kernel.supplies import provider
from fedsim.mediation.facts import Reading
from fedsim.mediation.site.intake import Records, columns_to_read, take_in
from fedsim.mediation.site.loaders import Loader
from fedsim.mediation.site.rare_rows import hide_lone_values


class Holdings:
    def __init__(self, site: str, loader: Loader) -> None:
        self._site, self._loader = site, loader
        self._last_read: dict[Reading, Records] = {}

    def records(self, reading: Reading) -> Records:
        """The last reading is kept, since bootstrap draws repeat it."""
        if reading not in self._last_read:
            try:
                table = self._loader.load(columns_to_read(reading), reading.dataset)
                records = take_in(table, reading, self._site == reading.target)
            except InputError as error:
                records = Records(problems=[str(error)])
            self._last_read = {reading: records}
        return self._last_read[reading]


@provider
def read_records(holdings: Holdings, reading: Reading, policy: Policy) -> Records:
    return hide_lone_values(holdings.records(reading), reading, policy.min_cell)
