"""Inverse probability weighting of the fitted survival."""

from collections.abc import Iterator
from dataclasses import dataclass

from estimators.arrays import FloatArray
from estimators.formulas.evaluation import Evaluation
from estimators.methods.base import WeightingEstimator
from estimators.nuisances.model_set import ModelSet, Need
from estimators.variance.sandwich import Slope, through_survival, through_weight


@dataclass(frozen=True)
class Ipw(WeightingEstimator):
    """θ = Σₚ W · Sₖ(ν | L, M) / n₀, over the group that supplies the last block of mediators."""

    name = "ipw"
    title = "IPW"
    preference = 4

    def weighted_stages(self, spec: ModelSet) -> range:
        return range(spec.stages - 2, spec.stages - 1)

    def needs(self, spec: ModelSet) -> list[Need]:
        return [*spec.hazards, *self.weight_needs(spec)]

    def residual(self, evaluation: Evaluation, stage: int) -> FloatArray:
        return evaluation.regression(evaluation.outcome_stage) - evaluation.chain.competing

    def slopes(
        self, evaluation: Evaluation, stage: int, weight: FloatArray, influence: FloatArray
    ) -> Iterator[Slope]:
        yield from through_weight(evaluation, stage, influence)
        yield from through_survival(evaluation, weight)
