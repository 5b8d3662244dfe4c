"""The Kaplan–Meier and Aalen–Johansen risks of one group, with each row's influence on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray


class Stretch(NamedTuple):
    """Follow-up after `start` and up to `stop`, in which each row counts by its weight."""

    start: float
    stop: float
    weights: FloatArray


class CrudeRisk(NamedTuple):
    """`value` is (horizons, kinds of event), and `influence` (horizons, kinds, rows)."""

    value: FloatArray
    influence: FloatArray


def crude_risk(
    time: FloatArray,
    how: FloatArray,
    kinds: int,
    stretches: Sequence[Stretch],
    horizons: FloatArray,
) -> CrudeRisk:
    """F = Σₜ S(t−) hₜ. `how` is 0 for censoring, or else the kind of event, from 1.

    With Rₜ at risk, and Fₜ the risk after t of those who pass it, a row's influence is

        Σₜ S(t−) / Rₜ · w · [(dNₜ − hₜ) − Fₜ · (the same for any event)],  while it is at risk.

    The stretches are joined from the last to the first, by F = F_own + S_own · F_later.
    """
    later, *earlier = (_within(time, how, kinds, each, horizons) for each in reversed(stretches))
    for own in earlier:
        passing = 1.0 - own.value.sum(axis=1, keepdims=True)
        through_passing = later.value[..., None] * own.influence.sum(axis=1, keepdims=True)
        influence = own.influence + passing[..., None] * later.influence - through_passing
        later = CrudeRisk(own.value + passing * later.value, influence)
    return later


def _within(
    time: FloatArray, how: FloatArray, kinds: int, stretch: Stretch, horizons: FloatArray
) -> CrudeRisk:
    weights = stretch.weights * (time > stretch.start)
    counts = (weights > 0) & (how > 0) & (time <= min(stretch.stop, horizons[-1]))
    moments = np.append(-np.inf, np.unique(time[counts]))  # the first is for the rows before any
    last = np.searchsorted(moments, time, side="right") - 1  # at which a row is at risk
    has_event = counts & (how == np.arange(1, kinds + 1)[:, None])
    at_risk = np.bincount(last, weights, len(moments))[::-1].cumsum()[::-1].clip(1e-300)
    hazards = np.array([np.bincount(last, weights * x, len(moments)) for x in has_event]) / at_risk
    either = hazards.sum(axis=0)
    free = np.cumprod(1.0 - either)
    is_reached = moments <= horizons[:, None, None]
    free_before = np.append(0.0, free[:-1]) * is_reached
    risks = np.cumsum(free_before * hazards, axis=-1)
    later = (risks[..., -1:] - risks) / np.maximum(free, 1e-300)
    step = free_before / at_risk
    observed = has_event * step[..., last] - counts * (step * later)[..., last]
    expected = np.cumsum(step * (hazards - later * either), axis=-1)[..., last]
    return CrudeRisk(risks[..., -1], weights * (observed - expected))
