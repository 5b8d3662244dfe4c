"""The first step: each site reads its rows, and tests them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from estimators.arrays import BoolArray, IntArray
from fedsim.intake.checks.codes import check_codes
from fedsim.intake.checks.endings import check_other_endings
from fedsim.intake.checks.followup import check_followup
from fedsim.intake.checks.unmeasured import check_unmeasured
from fedsim.intake.instructions import Reading
from fedsim.intake.records import (
    BEFORE_LANDMARK,
    FATES_IN_COLUMN,
    FATES_IN_TABLE,
    REASONS_LEFT_OUT,
    Records,
    arms_of,
    of_column,
    of_table,
)
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Count, Text, Total
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Caution, Gathered, Note, Risk, Sending, Shape, Step
from fedsim.kernel.supplies import SiteName


def _by_reason(step: Step) -> dict[str, Shape]:
    return dict.fromkeys(REASONS_LEFT_OUT, ())


def _by_source_and_fate(step: Step, reading: Reading) -> dict[tuple[str, str], Shape]:
    of_tables = product(map(of_table, reading.tables), FATES_IN_TABLE)
    of_columns = product(map(of_column, reading.derived), FATES_IN_COLUMN)
    return dict.fromkeys([*of_tables, *of_columns], ())


def _by_block(step: Step, reading: Reading) -> dict[str, Shape]:
    return dict.fromkeys(reading.measurements, ())


def lacking(records: Records, reading: Reading) -> Iterator[tuple[str, BoolArray]]:
    """Give, by visit, the rows that were followed past its time and lack any of its columns."""
    for title, (visit, names) in reading.measurements.items():
        if names[0] in records.variables:
            is_due = records.time > visit if visit and records.time is not None else True
            blank = np.any([records.variables[name].blank for name in names], axis=0)
            yield title, blank & is_due


def arms_for_margins(records: Records, reading: Reading) -> IntArray | None:
    """Return the groups of which a count is the margin. The paper's presets keep exact counts,
    since their numbers depend on those."""
    return None if reading.paper_preset else arms_of(records, records.rows)


def _rows_of(whose: IntArray) -> Count:
    """A row without an identifier, whose number is −1, is taken for a patient of its own."""
    unknown = whose.max(initial=0) + (whose < 0).cumsum()
    return Count(np.ones(len(whose), bool), np.where(whose < 0, unknown, whose), of_records=True)


@declare
@dataclass(frozen=True)
class CountRows(Step):
    """Read your rows, and say how many can be analysed, what looks odd, or what stops you."""

    grid: tuple[float, ...]

    problems = Gathered[None]("problems", form=Text)
    rows = Gathered[None]("counts", form=Count)
    left_out = Gathered("counts", parts=_by_reason, form=Count)
    further = Gathered("counts", parts=_by_source_and_fate, form=Count)
    lacking = Gathered("counts", parts=_by_block, form=Count)
    total_weight = Gathered[None]("sums of sampling weights", outcomes=())

    def at_site(
        self, records: Records, reading: Reading, policy: Policy, site: SiteName
    ) -> Sending:
        remarks = records.remarks
        for problem in remarks.problems:
            yield self.problems(Text(problem))
        if remarks.problems:
            return
        yield self.rows(Count(np.ones(records.rows), np.arange(records.rows)))
        for reason, whose in records.flow.main.items():
            yield self.left_out(_rows_of(whose), reason)
        for source_and_fate, whose in records.flow.further.items():
            yield self.further(_rows_of(whose), source_and_fate)
        for reason, selected in records.left_out.items():
            groups = None
            if reason == BEFORE_LANDMARK and records.early.event is not None:
                early = records.early  # which are tabulated by arm and by how they ended
                groups = np.zeros(len(selected), dtype=np.int64)
                groups[selected] = 1 + early.how_ended + 3 * arms_of(early, selected.sum())
            yield self.left_out(Count(selected, np.arange(len(selected)), groups=groups), reason)
        yield from map(Caution, remarks.cautions)
        if records.rows < policy.min_cell:
            return
        if records.weights is not None:
            yield self.total_weight(Total(np.sort(records.weights), np.arange(records.rows)))
        yield from map(Note, remarks.notes)
        yield from map(Risk, remarks.risks)
        yield from map(Caution, check_codes(records, reading, policy.min_cell))
        last = max(self.grid, default=0.0)
        yield from map(Caution, check_followup(site, records, reading, last))
        yield from map(Caution, check_unmeasured(records, reading, policy.min_cell))
        yield from map(Caution, check_other_endings(records, reading, policy.min_cell))
        for visit, rows in lacking(records, reading):
            by_arm = Count(rows, np.arange(records.rows), groups=arms_for_margins(records, reading))
            yield self.lacking(by_arm, visit)
