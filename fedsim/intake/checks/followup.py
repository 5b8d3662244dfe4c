"""Follow-up that does not fit the study's times, or events that look like censoring."""

from collections.abc import Iterator

import numpy as np

from estimators.arrays import FloatArray
from fedsim.intake.instructions import Reading
from fedsim.intake.records import Records
from fedsim.study import remedies

SHORTFALL = 0.075
"""Follow-up may end this share of the horizon early: four weeks do for 30 days."""

# Patients. As the default smallest cell, it is the fewest that a model could rest on.
_FEWEST_FOLLOWED = 5
_MOSTLY_CENSORED = 0.25  # the chance of still being followed, were there no events
_OTHER_SCALE = 4.0  # the closest common units, weeks and months, differ by more


def ends_before(time: FloatArray, event: FloatArray, horizon: float) -> bool:
    """Whether censoring leaves next to nobody in one arm by the horizon.

    Few patients may also remain because the others had the event. The Kaplan–Meier curve of
    censoring tells the two apart.
    """
    early = time < (1 - SHORTFALL) * horizon
    if (~early).sum() >= _FEWEST_FOLLOWED or len(time) < _FEWEST_FOLLOWED:
        return False
    if (
        np.sort(time)[-_FEWEST_FOLLOWED] * _OTHER_SCALE < horizon
        and len(time) >= 10 * _FEWEST_FOLLOWED
    ):
        return True
    moments, censored = np.unique(time[early & (event == 0)], return_counts=True)
    later = len(time) - np.searchsorted(np.sort(time), moments, side="right")
    followed = np.prod(later / (later + censored))
    return bool(censored.sum() >= _FEWEST_FOLLOWED and followed < _MOSTLY_CENSORED)


def outlasts(time: FloatArray, event: FloatArray, last_point: float) -> bool:
    """Whether the grid covers only the very start of follow-up, and few of its events."""
    failures = time[event > 0]
    if last_point <= 0 or len(failures) < 2 * _FEWEST_FOLLOWED:
        return False
    return bool(min(np.median(time), np.quantile(failures, 0.25) * 3) > _OTHER_SCALE * last_point)


def check_followup(site: str, records: Records, reading: Reading, last: float) -> Iterator[str]:
    """Cautions. `last` is the grid's last point."""
    if records.time is None or records.event is None:
        return
    time = records.time
    event = records.ended
    column = reading.time[-1]
    if outlasts(time, event, last):
        unit = "days" if len(reading.time) == 2 else f"the unit of '{column}'"
        yield (
            f"the grid ends at {last:g}, far earlier than most of its follow-up and events in "
            f"column '{column}', so it may be on another scale. Give `followup.grid` in {unit}"
        )
    at_end = time == time.max()
    piled_up = at_end.sum() >= max(4 * _FEWEST_FOLLOWED, 0.1 * len(time))
    if piled_up and event[at_end].mean() > 0.95 and event[~at_end].sum() < 0.75 * (~at_end).sum():
        line = remedies.recoding(site, reading.event, {"0": "1", "1": "0"})
        yield (
            "nearly all who reach the end of its follow-up have an event in column "
            f"'{reading.event}', so events and censoring may be swapped. Check "
            f"`variables.event_value`; or for this site alone, {line}"
        )
