"""A site's part of the table that a paper opens with. The target's rows all stand under arm 0."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import TIME_TOLERANCE, Cohort
from fedsim import limits
from fedsim.disclosure.counts import is_small
from fedsim.intake.cohort.outcomes import BinnedRows, rows_in
from fedsim.intake.instructions import FollowUpPlan, Reading, cells_of
from fedsim.intake.records import Course, Records, arms_of
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import CrossTable, RoundedMoments
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Gathered, Sending, Shape, Step
from fedsim.protocols.handshake.steps.column_forms import ColumnForms
from fedsim.protocols.handshake.steps.count_rows import lacking
from fedsim.tables.values import Levels, Values

_WORDS = "counts by arm"


def by_feature(step: Step, reading: Reading) -> dict[str, Shape]:
    return dict.fromkeys(reading.features, ())


def _cells_by_feature(step: Step, reading: Reading) -> dict[str, Shape]:
    return dict.fromkeys(reading.features, (2, limits.CATEGORIES + 1))


def _by_feature_and_arm(step: Step, reading: Reading) -> dict[tuple[str, int], Shape]:
    return {(name, arm): (2,) for name in reading.features for arm in (0, 1)}


@declare
@dataclass(frozen=True)
class Tabulate(Step):
    """Count your patients by arm. Each table is (arms, cells).

    The cells of `endings` and `early_endings` are censored, event and any competing event. Those of
    `at_risk` are the start and each grid point. Those of `cells` are a column's common levels in
    the order of their labels, or one for all its numbers; and then its blanks.
    """

    grid: tuple[float, ...]

    arm_sizes = Gathered[None](_WORDS, (2, 1), form=CrossTable)
    endings = Gathered[None](_WORDS, (2, 3), form=CrossTable)
    early_endings = Gathered[None](_WORDS, (2, 3), form=CrossTable)
    at_risk = Gathered[None](_WORDS, (2, limits.INTERVALS + 1), form=CrossTable)
    cells = Gathered(_WORDS, parts=_cells_by_feature, form=CrossTable)
    moments = Gathered(
        "rounded means by arm", parts=_by_feature_and_arm, form=RoundedMoments, outcomes=()
    )

    def at_site(
        self,
        records: Records,
        reading: Reading,
        policy: Policy,
        forms: ColumnForms,
        binned: BinnedRows,
        plan: FollowUpPlan,
    ) -> Sending:
        if not records.can_be_described(policy.min_cell):
            return
        rounded = _has_small_cell(records, reading, binned.cohort, plan, policy.min_cell)
        yield from self._course(records, reading, rounded)
        for name, form in forms.items():
            values = records.variables[name]
            if form.kind == "continuous":
                table = CrossTable(arms_of(records, records.rows), values.blank.astype(int), (2, 2))
                yield from self._moments(name, values, records, reading, policy.min_cell)
            elif form.levels is not None:
                table = _by_level(form.levels, records, policy.min_cell)
            else:
                continue
            # With visits, a later column is blank for those whose follow-up has ended.
            table.rounded = rounded and plan.chain.has_visits and name not in reading.blocks[0]
            yield self.cells(table, name)

    def _course(self, records: Records, reading: Reading, rounded: bool) -> Sending:
        grid = self.grid
        arm = arms_of(records, records.rows)
        yield self.arm_sizes(CrossTable(arm, np.zeros_like(arm), (2, 1)))
        if records.time is None or records.event is None:
            return
        yield self.endings(replace(_endings(records), rounded=rounded))
        reached = np.searchsorted(grid, records.time + TIME_TOLERANCE * grid[-1], side="right")
        yield self.at_risk(
            CrossTable(arm, reached, (2, len(grid) + 1), cumulative=True, rounded=rounded)
        )
        if reading.first_visit is not None and records.early.event is not None:
            early = _endings(records.early)
            is_within = reading.landmark is None  # the rows that are analysed
            yield self.early_endings(
                replace(early, rounded=rounded and is_within, known_totals=False)
            )

    def _moments(
        self, name: str, values: Values, records: Records, reading: Reading, min_cell: int
    ) -> Sending:
        """Both arms or neither, since the site's own mean would give the other's."""
        arm = arms_of(records, records.rows)
        blank = values.blank
        by_arm = [np.flatnonzero((arm == each) & ~blank) for each in (0, 1)]
        if not any(0 < len(rows) < min_cell for rows in by_arm):
            for each, rows in enumerate(by_arm):
                if len(rows):
                    numbers = values.numbers[rows]
                    coarseness = 0.0 if reading.verbatim else _pull_of_furthest(numbers)
                    yield self.moments(RoundedMoments(numbers, rows, coarseness), (name, each))


def _has_small_cell(
    records: Records, reading: Reading, cohort: Cohort, plan: FollowUpPlan, min_cell: int
) -> bool:
    """Say whether the tables of follow-up together imply a small count, which none of them shows.

    That may be of an outcome by the horizon or between two visits, or of those who missed a visit.
    """
    if cohort.ending is None:
        return False
    counts = [rows_in(cell, cohort, plan).sum() for cell in cells_of(plan.chain)]
    if plan.chain.has_visits:
        missed = (rows for _, rows in lacking(records, reading))
        counts += [count for rows in missed for count in np.bincount(cohort.arm[rows])]
    return bool(is_small(np.array(counts), min_cell).any())


def _by_level(found: Levels, records: Records, min_cell: int) -> CrossTable:
    """Rare levels join the largest, as they do in the site's own counts."""
    counts = np.bincount(found.codes[found.codes >= 0], minlength=len(found.labels))
    common = counts >= min_cell
    place = np.cumsum(common) - 1
    cell = np.append(np.where(common, place, place[counts.argmax()]), common.sum())
    shape = (2, int(common.sum()) + 1)
    return CrossTable(arms_of(records, records.rows), cell[found.codes], shape)


def _pull_of_furthest(numbers: FloatArray) -> float:
    """The share of the standard deviation that the most extreme value makes up, to first order."""
    squares = (numbers - numbers.mean()) ** 2
    return float(squares.max() / (2 * squares.sum())) if squares.any() else 0.0


def _endings(course: Course) -> CrossTable:
    cells = course.how_ended.astype(int)
    return CrossTable(arms_of(course, len(cells)), cells, (2, 2 + (course.competing is not None)))
