"""What the estimators have in common.

Each is the target's mean of a regression, plus weighted sums of residuals over the groups of the
chain. Some leave out one part or the other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.formulas.evaluation import Evaluation
from estimators.nuisances.model_set import ModelSet, Need
from estimators.variance.sandwich import Slope, through_weight


class UndefinedEstimateError(Exception):
    """An estimator has no value on these data. The text quotes no patient's values."""


class StageSums(NamedTuple):
    """Σ w·r and Σ w over one unit's group at a stage, as (units…, horizons).

    `reaching` is the share of the target that would come through the follow-up before that stage.
    """

    residuals: FloatArray
    weights: FloatArray
    reaching: FloatArray | float = 1.0

    def normalised(self) -> "Centring":
        """What makes the weights sum to that share."""
        centre = self.residuals / self.weights
        return Centring(centre, np.broadcast_to(self.weights / self.reaching, centre.shape))


@dataclass(frozen=True, eq=False)
class Centring:
    """A row's influence is its weight × (its residual − `centre`) / `scale`."""

    centre: FloatArray
    scale: FloatArray

    def then(self, other: "Centring") -> "Centring":
        """Both, of which at most one has a centre."""
        return Centring(self.centre + other.centre, self.scale * other.scale)

    def of(self, estimand: int) -> "Centring":
        return Centring(self.centre[estimand], self.scale[estimand])


@dataclass(frozen=True, eq=False)
class Solution:
    """θ as its layout reports it, and what the influence function needs.

    A target row's influence is (its term − `target_centre`) / n₀, times any sampling weight.
    `centring` is by stage, as (estimands, units…, horizons). It leaves out what a site that serves
    alone has done already, which is to normalise its own weights.
    """

    theta: FloatArray
    target_centre: FloatArray
    target_size: float  # n₀
    centring: dict[int, Centring]
    largest_correction: float  # the weighted residuals, which TMLE drives to zero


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
