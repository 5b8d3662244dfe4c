"""Inverse probability of censoring weighting of the observed survivors."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray
from estimators.evaluation import Evaluation
from estimators.methods.base import UndefinedEstimateError, WeightingEstimator
from estimators.sandwich import Slope, through_product, through_weight
from estimators.specification import Need, Specification
from estimators.weights import SMALLEST_UNCENSORED


@dataclass(frozen=True)
class Ipcw(WeightingEstimator):
    """θ = Σₖ Ω · I(at risk at ν, and no event at ν) / G(ν−) / n₀, over the outcome group.

    Where g is also fitted at the horizon, it takes the paper's printed form I(T̃ > ν) / G(ν).
    """

    name = "ipcw"
    title = "IPCW"
    preference = 5

    def weighted_stages(self, spec: Specification) -> range:
        return range(spec.stages - 1, spec.stages)

    def needs(self, spec: Specification) -> list[Need]:
        return [spec.censoring, *self.weight_needs(spec)]

    def residual(self, evaluation: Evaluation, stage: int) -> FloatArray:
        at_risk, event = evaluation.risk()
        inverse = evaluation.inverse_uncensored()
        if not evaluation.spec.censoring_at_horizon:
            return evaluation.at_horizons((at_risk & ~event) * inverse)
        if not evaluation.uncensored()[..., -1, :].any():
            raise UndefinedEstimateError(
                "nobody is followed past the horizon, so IPCW as printed is 0/0. Set "
                '`analysis.ipcw = "tie_safe"`.'
            )
        beyond = evaluation.rows.last > np.arange(1, len(event) + 1)[:, None]
        return evaluation.at_horizons(beyond * inverse[..., 1:, :])

    def slopes(
        self, evaluation: Evaluation, stage: int, weight: FloatArray, influence: FloatArray
    ) -> Iterator[Slope]:
        spec, summand = evaluation.spec, weight * self.residual(evaluation, stage)
        further = int(spec.censoring_at_horizon)
        if spec.truncate:  # a G that is held at its floor stays put
            uncensored = evaluation.at_horizons(evaluation.uncensored()[..., further:, :])
            summand = summand * (uncensored > SMALLEST_UNCENSORED)
        yield from through_weight(evaluation, stage, influence)
        yield from through_product(evaluation, spec.censoring, summand, further)
