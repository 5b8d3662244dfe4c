"""What a site holds apart from any one analysis: its rows and its own rules."""

from fedsim.errors import InputError
from fedsim.protocol.board import Reading
from fedsim.site.intake import Records, columns_to_read, take_in
from fedsim.site.sources import Source
from fedsim.study.schema import SitePolicy


class Holdings:
    def __init__(self, site: str, source: Source, policy: SitePolicy) -> None:
        self.site, self._source, self._policy = site, source, policy
        self._read: tuple[Reading, Records] | None = None

    def policy(self, asked: Reading) -> SitePolicy:
        """The strictest of the site's rules and the study's."""
        rules = (self._source.policy(), self._policy, asked)
        return SitePolicy(
            min_cell=max(rule.min_cell for rule in rules),
            allow_opaque=all(rule.allow_opaque for rule in rules),
            allow_row_models=all(rule.allow_row_models for rule in rules),
        )

    def records(self, reading: Reading) -> Records:
        """The last reading is kept, since bootstrap draws repeat it."""
        if self._read is None or self._read[0] != reading:
            try:
                table = self._source.load(columns_to_read(reading), reading.dataset)
                records = take_in(table, reading, self.site == reading.target)
            except InputError as error:
                records = Records(problems=[str(error)])
            self._read = reading, records
        return self._read[1]
