"""Patients whom no weight can make up for, since nobody like them has the mediators."""

from collections.abc import Iterator

import numpy as np

from estimators.cohort import Cohort
from fedsim.intake.instructions import Reading

_UNLIKELY = 1e-4  # that so many in a row would lack them, with the same chance as their peers
_PEERS = 20  # at least, with the next events: the chance may well rise with the time to the event


def check_unmeasured(cohort: Cohort, reading: Reading, min_cell: int) -> Iterator[str]:
    """Cautions, where all of the earliest events lack a block that they were due to have."""
    if cohort.ending is None or cohort.stands_for is None:
        return
    time, how = cohort.ending
    for depth, names in enumerate(reading.blocks):
        has_block = cohort.observed >= depth
        is_due = has_block | ((cohort.stands_for[depth] == 0) & (cohort.observed == depth - 1))
        if not (names and has_block.any()):
            continue
        failed = is_due & (how > 0)
        first_with = time[failed & has_block].min(initial=np.inf)
        earlier = failed & (time < first_with)
        rest = is_due & ~earlier
        peers = rest & failed if (rest & failed).any() else rest
        next_times = np.sort(time[peers])[: max(3 * earlier.sum(), _PEERS)]
        share = has_block[peers & (time <= next_times[-1])].mean()
        if earlier.sum() >= min_cell and (1.0 - share) ** earlier.sum() < _UNLIKELY:
            key = "the visit's `time`" if reading.has_listed_visits else "`followup.landmark`"
            yield (
                f"all patients with the earliest events lack '{names[0]}', so no weight can make "
                f"up for them, and even the total effect may be biased. If they did not live to "
                f"have it measured, set {key} to the time by which it is"
            )
