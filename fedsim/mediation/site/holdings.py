"""What a site holds apart from any one analysis: its rows and its own rules."""

from fedsim.errors import InputError
from fedsim.kernel.policy import Policy, strictest
from fedsim.kernel.supplies import provider
from fedsim.mediation.facts import Reading
from fedsim.mediation.site.intake import Records, columns_to_read, take_in
from fedsim.mediation.site.loaders import Loader


class Holdings:
    """`emulated` is the policy that a study gives this site, to stand in for a policy file."""

    def __init__(self, site: str, loader: Loader, emulated: Policy) -> None:
        self._site, self._loader, self._emulated = site, loader, emulated
        self._last_read: dict[Reading, Records] = {}

    def policy(self) -> Policy:
        return strictest(self._loader.policy(), self._emulated)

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
def read_records(holdings: Holdings, reading: Reading) -> Records:
    return holdings.records(reading)
