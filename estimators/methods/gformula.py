"""The G-formula."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray
from estimators.evaluation import Evaluation
from estimators.fitted import ImpliedWeightsKey
from estimators.layout import Layout
from estimators.learners.base import regression_set
from estimators.methods.base import Centring, Estimator, Solution, StageSums
from estimators.newton import invert_independent
from estimators.regressions import nested_terms, supported_design
from estimators.sandwich import Slope, through_product
from estimators.specification import Need, Specification


@dataclass(frozen=True)
class GFormula(Estimator):
    """θ = E₀[b].

    Least squares makes θ a weighted sum of the outcomes that b was fitted to. Those implied
    weights play the part of W in its sandwich: they sum to one, and their residuals to zero.
    """

    name = "gformula"
    title = "G-formula"
    preference = 3
    variance = "sandwich"
    parametric = True
    implies_weights = True

    def weighted_stages(self, spec: Specification) -> range:
        return range(spec.stages - 1)

    def summed_stages(self, spec: Specification) -> range:
        return range(0)

    def needs(self, spec: Specification) -> list[Need]:
        return [spec.hazard]

    def weight(self, evaluation: Evaluation, stage: int) -> FloatArray:
        spec, layout, predictor = evaluation.spec, evaluation.layout, evaluation.predictor
        (unit,) = evaluation.units(stage)
        training = regression_set(evaluation.rows, layout.columns, stage, predictor.min_cell)
        matrix = supported_design(nested_terms(spec, layout, stage, unit), training, unit.is_pool)
        coefficients = predictor.fitted.coefficients(ImpliedWeightsKey(spec.number, stage))
        return (coefficients[evaluation.index][evaluation.selection] @ matrix)[..., None, :]

    def slopes(
        self, evaluation: Evaluation, stage: int, weight: FloatArray, influence: FloatArray
    ) -> Iterator[Slope]:
        if stage + 1 == evaluation.outcome_stage:
            summand = weight * evaluation.regression(stage + 1)
            yield from through_product(evaluation, evaluation.spec.hazard, -summand)

    def solve(
        self, spec: Specification, target_rows: int, plug_in: FloatArray, sums: dict[int, StageSums]
    ) -> Solution:
        centring = Centring(np.zeros_like(plug_in), np.ones_like(plug_in))
        return Solution(plug_in, plug_in, dict.fromkeys(self.weighted_stages(spec), centring), 0.0)


def implied_weights(
    layout: Layout,
    target_mean: FloatArray,
    grams: Sequence[FloatArray],
    carries: Sequence[FloatArray],
) -> list[FloatArray]:
    """By stage, coefficients γ (estimands, units…, terms) such that a row's weight is γ·x.

    γ = m (XᵀX)⁻¹, where m is what the weights must reproduce: the target's mean of the terms, and
    at the next stage γ·XᵀX₊, the weighted sum of that stage's terms X₊. `grams` (XᵀX) and
    `carries` (XᵀX₊) are by stage, each (estimands, units, terms, terms).
    """

    def along_axis(matrices: FloatArray, stage: int) -> FloatArray:
        others = [1 + axis for axis in range(len(layout.shape)) if axis != layout.axes[stage]]
        return np.expand_dims(matrices, others)

    wanted, found = target_mean[None], list[FloatArray]()
    for stage, by_estimand in enumerate(grams):
        inverses = np.array([list(map(invert_independent, by_unit)) for by_unit in by_estimand])
        coefficients = wanted @ along_axis(inverses, stage)
        found.append(coefficients[..., 0, :])
        if stage < len(carries):
            wanted = coefficients @ along_axis(carries[stage], stage)
    return found
