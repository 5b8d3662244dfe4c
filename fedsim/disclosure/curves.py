"""The rule for curves: two reported times must have many events between them.

An event is a step in a weighted sum of residuals, and the step's size tells of that patient's
mediator. So a curve is estimated only at the points where each step is a sum over many events.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EVENTS_BETWEEN_POINTS = 3
"""Times `min_cell`. Steps of that many events tell no more of a patient than a small site's own
estimate does, and noise in the counts cannot bring them below `min_cell`."""


class CurvePoints(NamedTuple):
    """The `points` of a curve, in intervals. With `has_area`, its area is estimated beside them."""

    points: tuple[int, ...]
    has_area: bool = False


def safe_points(
    candidates: Sequence[int], events: Array, needed: Array, visits: Sequence[int] = ()
) -> CurvePoints:
    """Return the candidates at which a curve can be given. The last is always one of them.

    Each line of `events` counts those of one kind, arm and sum so far, from 0 at the start. It must
    rise by its `needed` number between any two points, and between a point and any of the `visits`,
    since each stage of follow-up has a sum of its own.
    """

    def are_apart(first: int, second: int) -> bool:
        return first == second or bool((abs(events[:, first] - events[:, second]) >= needed).all())

    *earlier, horizon = candidates
    kept = [0]
    for point in earlier:
        if all(are_apart(point, other) for other in (kept[-1], horizon, *visits)):
            kept.append(point)
    kept.append(horizon)
    if len(kept) > len(candidates):
        return CurvePoints(tuple(candidates))
    while (_behind_area(kept, candidates, events) < needed).any():
        if len(kept) == 2:
            return CurvePoints((horizon,))
        merged = (kept[:place] + kept[place + 1 :] for place in range(1, len(kept) - 1))
        kept = max(merged, key=lambda x: (_behind_area(x, candidates, events) / needed).min())
    return CurvePoints(tuple(kept[1:]), has_area=True)


def _behind_area(kept: Sequence[int], candidates: Sequence[int], events: Array) -> Array:
    """Count the events that the area under a curve rests on, beyond what its points give.

    Between two points, a reader can take the events of any one interval out of the area.
    """
    found = np.zeros(len(events))
    for start, stop in pairwise(kept):
        steps = np.diff(events[:, [start, *(x for x in candidates if start < x <= stop)]])
        found += steps.sum(axis=1) - steps.max(axis=1)
    return found
