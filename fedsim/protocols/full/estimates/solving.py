"""One estimator's θ, from the total of the sites' parts and from any pool's sums."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.layout import Layout, Unit
from estimators.estimand.subgroup_layout import reported_of
from estimators.methods.base import Centring, Estimator, Solution, StageSums
from estimators.methods.specification import Specification
from fedsim.errors import InputError
from fedsim.kernel.coordinator.replies import Replies
from fedsim.protocols.full.estimates.steps.normalising import followup_before, share_reaching
from fedsim.protocols.full.estimates.steps.residuals import (
    EstimatorKey,
    ResidualKey,
    SumResiduals,
    WeightKey,
)


def solve_estimator(
    replies: Replies, layout: Layout, spec: Specification, estimator: Estimator
) -> Solution:
    """Residuals are divided by n₀, or if the weights are normalised by their sum."""
    size = layout.target_size
    if spec.subgroup:
        size = float(replies.sum(SumResiduals.subgroup_size, spec.number))
    reported = reported_of(layout, spec.subgroup)
    plug_in, correction = replies.sum(
        SumResiduals.totals, EstimatorKey(spec.number, estimator.name)
    )
    scale = 1.0 if spec.normalize or estimator.implies_weights else size
    plug_in, correction = plug_in / size, correction / scale
    shape = (len(layout.estimands), *layout.shape, len(layout.horizons))
    centring = {
        stage: Centring(np.zeros(shape), np.full(shape, scale))
        for stage in estimator.weighted_stages(spec)
    }
    for key, pool, sums in _of_pools(replies, layout, spec, estimator):
        own = layout.select(key.stage, pool)
        whole = centring[key.stage].of(key.estimand)
        if spec.normalize:
            normalised = sums.normalised()
            whole.centre[own], whole.scale[own] = normalised.centre, normalised.scale
        means = reported.reported((sums.residuals / whole.scale[own])[..., None], own)
        correction[reported.positions(key.estimand, own)] += means[:, 0]
    theta = estimator.corrected(plug_in, correction)
    unsolved = correction
    if estimator.targeted and spec.discreet:  # a site with few events leaves some ε at zero
        theta = plug_in + correction
        unsolved = correction[: reported.pair_count]
    if not np.isfinite(theta + correction).all():
        raise InputError(
            f"The {estimator.name} estimate is not finite: the sources do not overlap with the "
            "target. Use fewer `variables.covariates`, or truncated weights."
        )
    centre = plug_in if spec.normalize else theta
    return Solution(theta, centre, size, centring, float(np.abs(unsolved).max(initial=0.0)))


def _of_pools(
    replies: Replies, layout: Layout, spec: Specification, estimator: Estimator
) -> Iterator[tuple[WeightKey, Unit, StageSums]]:
    """But for a pool of which every site withholds the subgroup."""
    for stage in estimator.summed_stages(spec):
        for pool, index in product(layout.pools(stage), range(len(layout.estimands))):
            key = WeightKey(spec.number, stage, pool.name, index)
            if not replies.patients(SumResiduals.weights, key):
                continue
            reaching: FloatArray | float = 1.0
            if followup_before(layout, stage):
                reaching = share_reaching(replies.sum(SumResiduals.passing, key))
            residuals = replies.sum(SumResiduals.residuals, ResidualKey(estimator.name, key))
            yield key, pool, StageSums(residuals, replies.sum(SumResiduals.weights, key), reaching)
