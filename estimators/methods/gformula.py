"""The G-formula."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import weighted
from estimators.estimand.layout import Unit
from estimators.formulas.evaluation import Evaluation
from estimators.formulas.nested import nested_terms, supported_design
from estimators.learners.base import regression_set
from estimators.methods.base import Estimator
from estimators.models.newton import invert_independent
from estimators.nuisances.fitted import MomentKey, TargetTotalKey
from estimators.nuisances.model_set import ModelSet, Need
from estimators.variance.sandwich import Slope, through_survival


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

    def weighted_stages(self, spec: ModelSet) -> range:
        return range(spec.stages - 1)

    def summed_stages(self, spec: ModelSet) -> range:
        return range(0)

    def needs(self, spec: ModelSet) -> list[Need]:
        return spec.hazards

    def weight(self, evaluation: Evaluation, stage: int) -> FloatArray:
        """A row's weight is m (XᵀX)⁻¹ x, where m is what the weights must reproduce.

        At the first stage that is the target's mean of the terms. At the next, it is the weighted
        sum of that stage's terms X₊ over the stage before: m (XᵀX)⁻¹ XᵀX₊.
        """
        spec = evaluation.spec
        layout = evaluation.layout
        predictor = evaluation.predictor
        fitted = predictor.fitted
        (unit,) = evaluation.units(stage)

        def moment(kind: Literal["inverse", "carry"], of_stage: int, of_unit: Unit) -> FloatArray:
            arm = evaluation.arms[of_stage]
            return fitted.coefficients(MomentKey(kind, spec.fits, of_stage, of_unit.name, arm))

        training = regression_set(evaluation.rows, layout.columns, stage, predictor.min_cell)
        matrix = supported_design(nested_terms(spec, layout, stage, unit), training, unit.is_pool)
        counted = weighted(matrix, evaluation.row_weights(stage))
        keys = (TargetTotalKey(spec.number, site) for site in layout.targets_of(spec.subgroup))
        total = np.sum([fitted.coefficients(key) for key in keys], axis=0)
        wanted = total[None] / total[0]
        for earlier in range(stage):
            wanted = wanted @ evaluation.over_units(earlier, partial(moment, "carry", earlier))
        inverse = (
            moment("inverse", stage, unit)
            if unit.is_pool
            else invert_independent(matrix @ counted.T)
        )
        weight = wanted @ inverse @ counted
        return np.broadcast_to(weight, (*evaluation.shape, *weight.shape[-2:]))

    def slopes(
        self, evaluation: Evaluation, stage: int, weight: FloatArray, influence: FloatArray
    ) -> Iterator[Slope]:
        if stage + 1 == evaluation.outcome_stage:
            yield from through_survival(evaluation, weight)
