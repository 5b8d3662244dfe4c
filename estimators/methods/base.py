"""What the estimators have in common.

Each is the target's mean of a regression, plus weighted sums of residuals over the groups of the
chain. Some leave out one part or the other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import ClassVar, NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.formulas.evaluation import Evaluation
from estimators.nuisances.model_set import ModelSet, Need
from estimators.variance.sandwich import Slope, through_weight


class UndefinedEstimateError(Exception):
    """An estimator has no value on these data. The text quotes no patient's values."""


class StageSums(NamedTuple):
    """Σ w·r and Σ w over the groups of one stage, as (estimands, units…, horizons).

    `passing` is Σ w · (the chance of coming through), for follow-up before a visit.
    """

    residuals: FloatArray
    weights: FloatArray
    passing: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class Centring:
    """A row's influence is its weight × (its residual − `centre`) / `scale`."""

    centre: FloatArray
    scale: FloatArray


@dataclass(frozen=True, eq=False)
class Solution:
    """θ, and what the influence function needs; all arrays are (estimands, units…, horizons).

    A target row's influence is (its term − `target_centre`) / n₀, times any sampling weight.
    """

    theta: FloatArray
    target_centre: FloatArray
    target_size: float  # n₀
    centring: dict[int, Centring]  # by stage
    largest_correction: float  # the weighted residuals, which TMLE drives to zero
    reaching: FloatArray | float = 1.0  # the share of the target that would reach the last stage


@dataclass(frozen=True)
class Estimator:
    """The defaults are those of an estimator that uses every regression and every weight."""

    name: ClassVar[str]
    title: ClassVar[str]
    preference: ClassVar[int]  # a summary leads with the lowest
    variance: ClassVar[str] = "influence function"
    parametric: ClassVar[bool] = False  # its models are GLMs under every preset
    uses_nested: ClassVar[bool] = True  # it needs b
    targeted: ClassVar[bool] = False  # it needs ε
    implies_weights: ClassVar[bool] = False  # its weights follow from b, and are not W and Ω

    @property
    def has_sandwich(self) -> bool:
        """Whether its variance accounts for its fitted models."""
        return self.variance == "sandwich"

    def weighted_stages(self, spec: ModelSet) -> range:
        """The stages whose rows have an influence on θ, other than through λ, g or a weight."""
        return range(spec.stages)

    def summed_stages(self, spec: ModelSet) -> range:
        """The stages whose weighted residuals are summed."""
        return self.weighted_stages(spec)

    def needs(self, spec: ModelSet) -> list[Need]:
        """The models that it uses, other than b."""
        return [*spec.hazards, *spec.censorings, *self.weight_needs(spec)]

    def weight_needs(self, spec: ModelSet) -> list[Need]:
        return [need for stage in self.summed_stages(spec) for need in spec.weight_needs(stage)]

    def target_term(self, evaluation: Evaluation) -> FloatArray:
        """What the target averages."""
        return evaluation.regression(0)

    def target_has_influence(self, spec: ModelSet) -> bool:
        return True

    def weight(self, evaluation: Evaluation, stage: int) -> FloatArray:
        return evaluation.summing_weight(stage)

    def residual(self, evaluation: Evaluation, stage: int) -> FloatArray:
        """What the rows of a stage's group contribute, before weighting."""
        return evaluation.residual(stage)

    def slopes(
        self, evaluation: Evaluation, stage: int, weight: FloatArray, influence: FloatArray
    ) -> Iterator[Slope]:
        """∂θ/∂β from one group's rows, given their scaled weight and their influence.

        There are none where θ does not move with its models to first order.
        """
        return iter(())

    def centring_slopes(self, evaluation: Evaluation, stage: int) -> Iterator[Slope]:
        """∂/∂β of the sum of the weights, which matters where they are normalised."""
        return iter(())

    def corrected(self, plug_in: FloatArray, correction: FloatArray) -> FloatArray:
        """θ, from the target's mean and the mean of the weighted residuals."""
        return plug_in + correction

    def solve(
        self, spec: ModelSet, target_size: float, plug_in: FloatArray, sums: dict[int, StageSums]
    ) -> Solution:
        """Each stage's sum is divided by n₀, or if the weights are normalised by their sum."""
        zero = np.zeros_like(plug_in)
        scales = _normalisers(sums) if spec.normalize else dict.fromkeys(sums, zero + target_size)
        means = {stage: sums[stage].residuals / scales[stage] for stage in sums}
        correction = sum(means.values(), start=zero)
        theta = self.corrected(plug_in, correction)
        centring = {
            j: Centring(each.residuals / each.weights if spec.normalize else zero, scales[j])
            for j, each in sums.items()
        }
        target_centre = plug_in if spec.normalize else theta
        passing = (x.passing / x.weights for x in sums.values() if x.passing is not None)
        largest = float(np.abs(correction).max())
        return Solution(theta, target_centre, target_size, centring, largest, prod(passing))


def _normalisers(sums: dict[int, StageSums]) -> dict[int, FloatArray]:
    """What makes each stage's weights sum to the share of the target that would reach it."""
    found = dict[int, FloatArray]()
    reaching = np.ones(1)
    for stage, each in sorted(sums.items()):
        found[stage] = each.weights / reaching
        if each.passing is not None:
            reaching = reaching * each.passing / each.weights
    return found


@dataclass(frozen=True)
class WeightingEstimator(Estimator):
    """A weighted mean of one stage's rows, with no regression for the target to average.

    With a competing event it is the risk that is weighted, so θ is 1 plus the mean of minus that.
    """

    variance = "sandwich"
    parametric = True
    uses_nested = False

    def target_term(self, evaluation: Evaluation) -> FloatArray:
        return np.full((1, len(evaluation.rows)), float(evaluation.chain.competing))

    def centring_slopes(self, evaluation: Evaluation, stage: int) -> Iterator[Slope]:
        return through_weight(evaluation, stage, self.weight(evaluation, stage))

    def target_has_influence(self, spec: ModelSet) -> bool:
        """The target enters through n₀, unless the weights' own sum takes its place."""
        return not spec.normalize
