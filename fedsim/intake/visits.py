"""Who reached each visit, and how many blocks of the chain each patient has."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import TIME_TOLERANCE
from fedsim.disclosure.counts import nearest_multiple
from fedsim.intake.instructions import FollowUpPlan, Reading
from fedsim.intake.records import Records, Remarks
from fedsim.tables.values import Values

# What is said of patients with part of a block, and of those with a block after a gap.
_WITHOUT_VISITS = (
    "have only some mediators of a block, and count as missing all of it",
    "have the later mediator without the first (missingness is not monotone), and count as missing "
    "both",
)
_WITH_VISITS = (
    "have only some of a visit's confounders or of its mediators, and count as missing them all",
    "have values after a blank confounder or a missed visit, and count only up to that",
)


def as_of_visits(
    variables: dict[str, Values], time: FloatArray | None, reading: Reading, remarks: Remarks
) -> dict[str, Values]:
    """With a blank wherever follow-up had ended by the time of the visit."""
    found = dict(variables)
    for names, visit in zip(reading.blocks, reading.measured_at, strict=True):
        for name in (name for name in names if visit and name in variables):
            if time is not None and (~variables[name].blank & (time <= visit)).any():
                numbers = np.where(time > visit, variables[name].numbers, np.nan)
                found[name] = replace(variables[name], numbers=numbers)
                when = "its visit" if reading.has_listed_visits else "the landmark"
                remarks.notes.append(f"column '{name}' is not used where follow-up ended by {when}")
    return found


def blocks_observed(
    records: Records, reading: Reading, plan: FollowUpPlan, min_cell: int, notes: list[str]
) -> IntArray:
    """A block counts as observed if all of it is, and so is every block before it."""

    def report(count: int, what: str) -> None:
        if count >= min_cell:
            notes.append(f"about {nearest_multiple(count, min_cell)} patients {what}")
        elif count:
            notes.append(f"fewer than {min_cell} patients {what}")

    observed = np.zeros(records.rows, dtype=np.int64)
    partial, resumed = _WITH_VISITS if plan.chain.has_visits else _WITHOUT_VISITS
    in_part, after_gap = np.zeros((2, records.rows), dtype=bool)
    for depth, names in enumerate(reading.blocks[1:] if records.arm is not None else (), start=1):
        blank = (
            np.array([records.variables[name].blank for name in names]).reshape(-1, records.rows)
            > 0
        )
        whole = ~blank.any(axis=0) & followed_past(
            records.time, records.rows, reading.measured_at[depth], plan.grid
        )
        if names:
            in_part |= blank.any(axis=0) & ~blank.all(axis=0)
            after_gap |= whole & (observed < depth - 1)
        observed += whole & (observed == depth - 1)
    report(int(in_part.sum()), partial)
    report(int(after_gap.sum()), resumed)
    return observed


def followed_past(
    time: FloatArray | None, rows: int, visit: float, grid: Sequence[float]
) -> BoolArray:
    if not visit or time is None:
        return np.full(rows, not visit)
    return time > visit + TIME_TOLERANCE * grid[-1]
