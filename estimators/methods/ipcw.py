"""Inverse probability of censoring weighting of the observed survivors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray
from estimators.formulas.evaluation import Evaluation
from estimators.formulas.followup import FollowUp
from estimators.formulas.weights import SMALLEST_UNCENSORED
from estimators.methods.base import UndefinedEstimateError, WeightingEstimator
from estimators.nuisances.model_set import ModelSet, Need
from estimators.variance.sandwich import Slope, through_product, through_weight


@dataclass(frozen=True)
class Ipcw(WeightingEstimator):
    """θ = Σₖ Ω · I(at risk at ν, and no event at ν) / G(ν−) / n₀, over the outcome group.

    Where g is also fitted at the horizon, it takes the paper's printed form I(T̃ > ν) / G(ν).
    With a competing event, the risk is Σₖ Ω · Σₜ≤ᵥ dNₜ / G(t−) / n₀.
    """

    name = "ipcw"
    title = "IPCW"
    preference = 5

    def weighted_stages(self, spec: ModelSet) -> range:
        return range(spec.stages - 1, spec.stages)

    def needs(self, spec: ModelSet) -> list[Need]:
        return [*spec.censorings, *self.weight_needs(spec)]

    def residual(self, evaluation: Evaluation, stage: int) -> FloatArray:
        followup = evaluation.followup()
        at_start = float(not followup.has_two_events)
        survivors = self._survivors(evaluation, followup)
        if not evaluation.spec.subgroup:
            return survivors
        return at_start + evaluation.where_reported(survivors - at_start)

    def _survivors(self, evaluation: Evaluation, followup: FollowUp) -> FloatArray:
        at_risk, event = followup.risk()
        inverse = followup.inverse_uncensored()
        if followup.has_two_events:
            return -followup.at_horizons((followup.own_events() * inverse).cumsum(axis=-2))
        if not evaluation.spec.censoring_at_horizon:
            return followup.at_horizons((at_risk & ~event) * inverse)
        if not followup.uncensored()[..., -1, :].any():
            raise UndefinedEstimateError(
                "nobody is followed past the horizon, so IPCW as printed is 0/0. Set "
                '`analysis.ipcw = "tie_safe"`.'
            )
        beyond = evaluation.rows.last > np.arange(1, len(event) + 1)[:, None]
        return followup.at_horizons(beyond * inverse[..., 1:, :])

    def slopes(
        self, evaluation: Evaluation, stage: int, weight: FloatArray, influence: FloatArray
    ) -> Iterator[Slope]:
        spec = evaluation.spec
        followup = evaluation.followup(at_points=True)
        summand = weight[..., -1:, :] * self._survivors(evaluation, followup)
        further = int(spec.censoring_at_horizon)
        if spec.truncate:  # a G that is held at its floor stays put
            free = followup.uncensored()[..., further:, :] > SMALLEST_UNCENSORED
            if followup.has_two_events:
                summand = summand * (free & followup.own_events()).any(axis=-2, keepdims=True)
            else:
                summand = summand * followup.at_horizons(1.0 * free)
        yield from through_weight(evaluation, stage, influence)
        yield from through_product(evaluation, spec.censorings[0], summand, further)
