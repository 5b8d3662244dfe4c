"""Whether the estimators disagree by far more than chance, which shows that some model is wrong."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from estimators.estimand.layout import Layout
from estimators.estimand.subgroup_layout import serving_shares
from estimators.inference.estimate import Estimate
from estimators.inference.subgroups import subgroup_mean
from estimators.methods.catalogue import ESTIMATORS
from fedsim.kernel.coordinator.federation import Warn
from fedsim.protocols.findings import EventEstimates

_FAR = 3.0
"""Standard errors of a difference between independent estimates. These share their patients, so
their difference varies less than that."""
_FAR_FOR_EQUIVALENTS = 2.0
"""Standard errors of either. One-step and TMLE have one influence function, so where that
describes them their difference is a small part of one."""


class _Gap(NamedTuple):
    """`excess` is the difference over the largest that passes."""

    excess: float
    text: str


def warn_of_disagreement(
    events: Sequence[EventEstimates], layout: Layout, effects: Sequence[str], warn: Warn
) -> None:
    """Of the widest gap: over the effects, their horizons, the subgroups and both events."""
    gaps: list[_Gap] = []
    for event, effect in product(events, effects):
        name = event.prefix + effect
        curves = {key: joint.over_time(effect) for key, joint in event.estimates.items()}
        gaps += _gaps(curves, name)
        for subgroup, estimates in zip(layout.subgroups, event.subgroups, strict=True):
            if serving_shares(layout, [subgroup]):
                means = {key: subgroup_mean(x, effect) for key, x in estimates.items()}
                gaps += _gaps(means, f"{name} in the subgroup {subgroup.title}")
    if gaps:
        warn(
            f"The estimators disagree by far more than chance: {max(gaps).text}. Some model is "
            "wrong, or weights are extreme, so do not rely on either until that is explained.",
            serious=True,
        )


def _gaps(estimates: Mapping[str, Estimate], what: str) -> Iterator[_Gap]:
    """Each pair of estimators that is too far apart, at the last horizon where it is."""
    for (first, one), (second, other) in combinations(estimates.items(), 2):
        if ESTIMATORS[first].parametric or ESTIMATORS[second].parametric:
            allowed = _FAR * np.hypot(one.se, other.se)
        else:
            allowed = _FAR_FOR_EQUIVALENTS * np.minimum(one.se, other.se)
        excess = np.abs(one.value - other.value) / np.where(allowed > 0, allowed, np.inf)
        if (excess > 1).any():
            at = np.flatnonzero(excess > 1)[-1]
            when = "" if at == len(excess) - 1 else " before the horizon"
            both = " and ".join(
                f"{each.value[at]:.3g} (SE {each.se[at]:.2g}) by {ESTIMATORS[name].title}"
                for name, each in ((first, one), (second, other))
            )
            yield _Gap(float(excess[at]), f"{what}{when} is {both}")
