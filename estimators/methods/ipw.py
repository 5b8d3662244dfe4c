"""Inverse probability weighting of the fitted survival."""

from collections.abc import Iterator
from dataclasses import dataclass

from estimators.arrays import FloatArray
from estimators.evaluation import Evaluation
from estimators.methods.base import WeightingEstimator
from estimators.sandwich import Slope, through_survival, through_weight
from estimators.specification import Need, Specification


@dataclass(frozen=True)
class Ipw(WeightingEstimator):
    """θ = Σₚ W · Sₖ(ν | L, M) / n₀, over the group that supplies the last block of mediators."""

    name = "ipw"
    title = "IPW"
    preference = 4

    def weighted_stages(self, spec: Specification) -> range:
        return range(spec.stages - 2, spec.stages - 1)

    def needs(self, spec: Specification) -> list[Need]:
        return [*spec.hazards, *self.weight_needs(spec)]

    def residual(self, evaluation: Evaluation, stage: int) -> FloatArray:
        return evaluation.regression(evaluation.outcome_stage) - evaluation.chain.competing

    def slopes(
        self, evaluation: Evaluation, stage: int, weight: FloatArray, influence: FloatArray
    ) -> Iterator[Slope]:
        yield from through_weight(evaluation, stage, influence)
        yield from through_survival(evaluation, weight)
