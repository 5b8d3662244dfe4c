"""The points of a curve at which each patient counts by their own weight.

An event is a step in a weighted sum of residuals, and the step's size tells of that patient's
mediator and covariates. So the weights enter only at anchors, which have many events between them.
In between, with I the interpolation from the anchors by the share of those events so far,

    Σ w r(ν)   becomes   Σ w I[r](ν) + Σ w · mean(r − I[r])(ν).

Every event keeps its own time, at the mean weight. The plug-in term still has the models' shape, so
this is unbiased where they are right, and exact where all weights are equal.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import weighted
from estimators.estimand.layout import Layout, Unit

EVENTS_FOR_EACH_OF_MIN_CELL = 10
"""A sum over n events tells one patient's yes or no by 40 / √n points: five or six, for fifty."""


class Anchors(NamedTuple):
    """For each point: the anchors before and after it, with −1 for the start, and how far along it
    lies. Arrays of values are (anything…, points, rows), and are zero at the start."""

    before: IntArray
    after: IntArray
    along: FloatArray

    @property
    def between(self) -> BoolArray:
        """The points that are no anchors."""
        return self.after != np.arange(len(self.after))

    def interpolated(self, values: FloatArray) -> FloatArray:
        """I[values]."""
        of_before = ((1.0 - self.along) * (self.before >= 0))[:, None]
        return (
            of_before * values[..., self.before, :]
            + self.along[:, None] * values[..., self.after, :]
        )

    def averaged(self, values: FloatArray, weights: FloatArray | None) -> FloatArray:
        """For an estimate: what I leaves over is shared equally between the rows."""
        smooth = self.interpolated(values)
        return smooth + np.average(values - smooth, axis=-1, weights=weights, keepdims=True)

    def scattered(
        self, values: FloatArray, weights: FloatArray | None, marks: IntArray | None
    ) -> FloatArray:
        """For a variance: what I leaves over is spread over all rows by an orthogonal transform,
        which keeps its cross-products and parts it from each patient's own weight."""
        smooth = self.interpolated(values)
        order = np.arange(values.shape[-1]) if marks is None else np.argsort(marks, kind="stable")
        left_over = weighted(values - smooth, weights)[..., order]
        spectrum = np.fft.fft(left_over * _signs(len(order)), norm="ortho")
        spread = np.empty_like(left_over)
        spread[..., order] = spectrum.real - spectrum.imag  # Hartley's transform
        return smooth + (spread if weights is None else spread / weights)


def _signs(count: int) -> FloatArray:
    """Without them, the rows' mean would all go to one row."""
    return np.random.default_rng(0).choice([-1.0, 1.0], count)


@lru_cache(maxsize=256)
def anchors_at(
    layout: Layout, site: str, arm: int, competing: bool, points: tuple[int, ...], start: int = 0
) -> Anchors | None:
    """An outcome source's, among some `points` in intervals, for follow-up from `start`.

    The last point is always an anchor. None stands for anchors at every point.
    """
    if layout.events is None:
        return None
    so_far = layout.events.so_far[int(competing), arm]
    counts = so_far[list(points)]
    kept = list(range(len(points)))
    # Each set of anchors is within the one before, so that no site has any that are its alone.
    for doublings in range(_doublings(layout, site, arm) + 1):
        kept = _thinned(kept, counts, layout.events.fewest * 2**doublings)
    if len(kept) == len(points):
        return None
    places = np.searchsorted(kept, np.arange(len(points)))
    after = np.array(kept)[places]
    before = np.array([-1, *kept])[places]
    first = np.maximum(np.where(before < 0, 0.0, counts[before]), so_far[start])
    along = np.clip((counts - first) / np.maximum(counts[after] - first, 1.0), 0.0, 1.0)
    first_visit = layout.chain.first_visit
    ends = np.array(points)
    along[(ends <= first_visit) & (ends[after] > first_visit)] = 0.0  # no mediator has acted yet
    along[kept] = 1.0
    return Anchors(before, after, along)


def exact_horizons(layout: Layout) -> BoolArray:
    """Those that are anchors at every outcome source, for every θ."""
    exact = np.ones(len(layout.horizons), dtype=bool)
    curves = {(each.arms[-1], each.competing) for each in layout.estimands}
    for site in layout.sites_at(layout.outcome_stage) if layout.events else ():
        for arm, competing in curves:
            if anchors := anchors_at(layout, site, arm, competing, layout.horizons):
                exact &= ~anchors.between
    return exact


def _thinned(places: list[int], counts: FloatArray, fewest: int) -> list[int]:
    """The first places that have enough events since the last one kept, and up to the end."""
    kept = []
    reached = 0.0
    for place in places[:-1]:
        if min(counts[place] - reached, counts[-1] - counts[place]) >= fewest:
            kept.append(place)
            reached = counts[place]
    return [*kept, places[-1]]


def _doublings(layout: Layout, site: str, arm: int) -> int:
    """A site's events hide only among those of like weight, in the same sum. This is how often the
    events between its anchors must be doubled for that."""
    units = layout.units(layout.outcome_stage)
    own = layout.units_of(site)[layout.outcome_stage]
    everyone = sum(unit.arm_rows[arm] for unit in units)
    together = [own] if own.is_pool else [unit for unit in units if not unit.is_pool]
    groups = {name: each for unit in together for name, each in _groups(unit, arm).items()}
    rows, weights = np.array(list(groups.values())).T
    _, weight = groups[site]
    if not weight:  # it adds nothing to any mean
        return 0
    likeness = np.minimum(weights, weight) / np.maximum(weights, weight)
    return round(np.log2(everyone / (rows @ likeness**2)))


def _groups(unit: Unit, arm: int) -> dict[str, tuple[float, float]]:
    """By site: its patients in an arm, and the weight of each in the mean over sources."""
    if not unit.members:
        rows = unit.arm_rows[arm]
        return dict.fromkeys(unit.sites, (rows / len(unit.sites), unit.share / rows))
    return {
        site: (each.arm_rows[arm], unit.share * each.share / each.arm_rows[arm])
        for site, each in zip(unit.sites, unit.members, strict=True)
    }
