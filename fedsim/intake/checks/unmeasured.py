"""Columns that were recorded later than the study says, as their blanks show.

Whoever died before a measurement lacks it. No weight can make up for those patients, since nobody
like them has it.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from estimators.arrays import BoolArray, FloatArray
from fedsim.intake.instructions import Reading
from fedsim.intake.records import Records

_UNLIKELY = 1e-6  # that so few would have it by chance, at any of the times that are tried
_NEXT_TO_NONE = 0.08  # of the share among later events. A few values may be strays
_PEERS = 20  # at least, with the next events: the chance may well rise with the time to the event
_OTHER_UNIT = 3.0  # times the visit's time. The closest common units differ by more
_ABOUT = 0.25  # of a visit's time
_ROUND_TIMES = np.array([1, 1.2, 1.5, 1.8, 2, 2.5, 3, 3.6, 4, 5, 6, 7, 8, 9, 10])


def check_unmeasured(records: Records, reading: Reading, min_cell: int) -> Iterator[str]:
    """Cautions, for each covariate and for the first such column of each later block."""
    if records.time is None or records.event is None:
        return
    time = records.time
    for depth, names in enumerate(reading.blocks):
        is_due = time > reading.measured_at[depth] if reading.measured_at[depth] else time >= 0
        for name in names:
            has_value = ~records.variables[name].blank
            lacking = _earliest_lacking(time, records.ended > 0, has_value, is_due, min_cell)
            if lacking.any():
                yield _caution(records, reading, name, depth, lacking)
                if depth:
                    break


def _earliest_lacking(
    time: FloatArray, ended: BoolArray, has_value: BoolArray, is_due: BoolArray, min_cell: int
) -> BoolArray:
    """The earliest events, if next to none of them has a value that their peers have. Those are the
    next events; or where it is all of them, the other patients."""
    found = np.zeros(len(time), dtype=bool)
    events = np.flatnonzero(is_due & ended)
    if has_value[events].all() or not has_value[is_due].any():
        return found
    events = events[np.argsort(time[events], kind="stable")]
    ends = np.flatnonzero(np.diff(time[events], append=np.inf) > 0) + 1  # ties stay together
    having = np.append(0, has_value[events].cumsum())
    peers_end = np.minimum(ends + np.maximum(3 * ends, _PEERS), len(events))
    shares = (having[peers_end] - having[ends]) / np.maximum(peers_end - ends, 1)
    censored = has_value[is_due & ~ended]
    shares[-1] = censored.mean() if len(censored) else 0.0
    chances = scipy.special.bdtr(having[ends], ends, np.minimum(shares, 1.0 - 1.0 / _PEERS))
    stands_out = (ends >= min_cell) & (having[ends] <= _NEXT_TO_NONE * shares * ends)
    stands_out &= chances < _UNLIKELY
    if stands_out.any():
        surplus = np.where(stands_out, shares * ends / 2 - having[ends], -np.inf)
        found[events[: ends[surplus.argmax()]]] = True
    return found


def _caution(records: Records, reading: Reading, name: str, depth: int, lacking: BoolArray) -> str:
    assert records.time is not None
    when = _roughly(records.time[lacking].max())
    seen = f"patients with an event by about time {when:g} all but never have '{name}'"
    if not depth:
        return (
            f"{seen}, so it seems to be recorded after the start. Adjusting for it biases every "
            "effect. Remove it from `variables.covariates`"
        )
    seen += ", so no weight can make up for them, and even the total effect is biased"
    visit = reading.measured_at[depth]
    for later, names in zip(reading.measured_at, reading.blocks, strict=True):
        if later > visit and names and abs(when - later) <= _ABOUT * later:
            return (
                f"{seen}. That is the time of the visit with '{names[0]}', so the visits may be "
                "out of order. Check the columns under each of `variables.visits`"
            )
    key = reading.key_of_visit_time
    unit = f", in the unit of '{reading.time[-1]}'" * (0 < _OTHER_UNIT * visit < when)
    return (
        f"{seen}. If they did not live to have it measured, set {key} to the time by which it "
        f"is{unit}"
    )


def _roughly(time: float) -> float:
    """So that it is no patient's own, and is the same at most sites."""
    if time <= 0:
        return 0.0
    candidates = _ROUND_TIMES * 10.0 ** np.floor(np.log10(time))
    return float(candidates[np.abs(np.log(candidates / time)).argmin()])
