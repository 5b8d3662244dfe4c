"""The private one-step estimates and their covariance, from each site's noisy sums."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.estimand.layout import Layout
from estimators.inference.block_covariance import MOST_DENSE, BlockCovariance
from estimators.inference.estimate import JointEstimate
from estimators.private.plan import Planner, SitePlan

THE_TARGET = ""
"""Stands for all of its sites together. No site has this name."""


class NoisySums(NamedTuple):
    sums: FloatArray
    noise: float
    gram: FloatArray
    gram_noise: float


class PrivateEstimate(NamedTuple):
    """`sampling` is the same with only that part of the covariance."""

    estimate: JointEstimate
    sampling: JointEstimate


def assemble(
    layout: Layout, planner: Planner, plans: Mapping[str, SitePlan], sent: Mapping[str, NoisySums]
) -> PrivateEstimate:
    pairs = planner.nested @ planner.target_mean
    second_order = list[FloatArray]()
    sampling = dict[str, FloatArray]()
    noise = dict[str, FloatArray]()
    for site, plan in plans.items():
        sums, sum_noise, gram, gram_noise = sent[site]
        loading = planner.nested if site == THE_TARGET else np.eye(len(plan.positions))
        pairs[plan.positions] += loading @ (plan.shaping.back @ sums)
        sampling[site], noise[site] = (
            loading @ factor for factor in plan.shaping.covariance(gram, gram_noise, sum_noise)
        )
        if site != THE_TARGET:
            second_order.append(np.zeros((len(pairs), plan.second_order.shape[1])))
            second_order[-1][plan.positions] = plan.second_order
    positions = {site: plan.positions for site, plan in plans.items()}
    both = {site: np.hstack([sampling[site], noise[site]]) for site in plans}
    both[THE_TARGET] = np.hstack([both[THE_TARGET], sum(second_order)])
    return PrivateEstimate(*(_joint(layout, pairs, positions, each) for each in (both, sampling)))


def _joint(
    layout: Layout,
    pairs: FloatArray,
    positions: Mapping[str, IntArray],
    factors: Mapping[str, FloatArray],
) -> JointEstimate:
    """Each site has a factor of its own pairs' covariance. The target's bears on all of them."""
    to_means = layout.averaging()
    border = np.zeros_like(to_means)
    for site, factor in factors.items():
        border[:, positions[site]] += to_means[:, positions[site]] @ factor @ factor.T
    covariance = BlockCovariance(
        tuple(positions[site] for site in layout.sources),
        tuple(factors[site] @ factors[site].T for site in layout.sources),
        factors[THE_TARGET],
        np.hstack([border, border @ to_means.T]),
    )
    return JointEstimate(
        tuple(estimand.label for estimand in layout.estimands),
        layout.shape[::-1],
        np.append(pairs, to_means @ pairs),
        covariance.dense() if layout.size <= MOST_DENSE else covariance,
    )
