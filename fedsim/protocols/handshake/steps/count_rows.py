"""The first step: each site reads its rows, and tests them."""

from dataclasses import dataclass

import numpy as np

from fedsim.intake.checks.codes import check_codes
from fedsim.intake.checks.followup import check_followup
from fedsim.intake.checks.repeats import check_repeats
from fedsim.intake.instructions import Reading
from fedsim.intake.records import REASONS_LEFT_OUT, Records
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Count, Text
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Caution, Gathered, Note, Risk, Sending, Shape, Step
from fedsim.kernel.supplies import SiteName


def _by_reason(step: Step) -> dict[str, Shape]:
    return dict.fromkeys(REASONS_LEFT_OUT, ())


@declare
@dataclass(frozen=True)
class CountRows(Step):
    """Read your rows, and say how many can be analysed, what looks odd, or what stops you."""

    grid: tuple[float, ...]

    problems = Gathered[None]("problems", form=Text)
    rows = Gathered[None]("counts", form=Count)
    left_out = Gathered("counts", parts=_by_reason, form=Count)

    def at_site(
        self, records: Records, reading: Reading, policy: Policy, site: SiteName
    ) -> Sending:
        remarks = records.remarks
        for problem in remarks.problems:
            yield self.problems(Text(problem))
        if remarks.problems:
            return
        yield self.rows(Count(np.ones(records.rows), np.arange(records.rows)))
        for reason, selected in records.left_out.items():
            yield self.left_out(Count(selected, np.arange(len(selected))), reason)
        yield from map(Caution, remarks.cautions)
        if records.rows < policy.min_cell:
            return
        yield from map(Note, remarks.notes)
        yield from map(Risk, remarks.risks)
        yield from map(Caution, check_codes(records, reading, policy.min_cell))
        yield from map(Caution, check_followup(site, records, reading, self.grid[-1]))
        if reading.identifier is None:
            yield from map(Caution, check_repeats(records, reading))
