"""Blank times or events that remove one kind of patient only."""

import numpy as np

from fedsim.intake.instructions import Reading
from fedsim.intake.records import Course, Remarks
from fedsim.study import remedies

_FEWEST = 5  # blanks that can make a pattern
_NEARLY_ALL = 0.9
_UNLIKELY = 4.0  # standard errors


def check_blank_outcomes(site: str, course: Course, reading: Reading, remarks: Remarks) -> None:
    """Refuse where nearly all of the censored, or of the events, would go. Warn where more do."""
    if course.time is None or course.event is None:
        return
    time = reading.time[-1]
    event = reading.event
    untimed = np.isnan(course.time)
    failed = course.ended == 1
    censored = course.ended == 0
    unmarked = np.isnan(course.event) & ~untimed
    if not censored.any() and unmarked.sum() >= max(_FEWEST, 0.1 * failed.sum()) and failed.any():
        remarks.problems.append(
            f"column '{event}' is blank wherever it is not an event, so every row left is an "
            f"event. If a blank means none, {remedies.recoding(site, event, {'': '0'})}."
        )
    kinds = (
        ("the censored", censored, failed, "an event", "their last contact"),
        ("patients with an event", failed, censored, "censored", "their event"),
    )
    if failed.any() and censored.any():
        for who, own, others, left, moment in kinds:
            lost = untimed[own].mean()
            rest = untimed[others].mean()
            pooled = untimed[own | others].mean()
            error = np.sqrt(pooled * (1 - pooled) * (1 / own.sum() + 1 / others.sum()))
            if untimed[own].sum() < _FEWEST or lost - rest <= _UNLIKELY * error:
                continue
            remedy = f"Give them the time of {moment}"
            if lost >= _NEARLY_ALL:
                every = "every" if lost == 1 else "nearly every"
                remarks.problems.append(
                    f"column '{time}' is blank for {who}, so {every} row left is {left}. {remedy}."
                )
            elif lost > 2 * rest:
                remarks.cautions.append(
                    f"column '{time}' is blank mostly for {who}, and leaving them out biases "
                    f"survival. {remedy}"
                )
