"""The targeted maximum likelihood estimator."""

from dataclasses import dataclass

from estimators.arrays import FloatArray
from estimators.formulas.evaluation import Evaluation
from estimators.methods.base import Estimator


@dataclass(frozen=True)
class Tmle(Estimator):
    """θ = E₀[b*], where S and then b are fluctuated until their weighted residuals sum to zero."""

    name = "tmle"
    title = "TMLE"
    preference = 1
    targeted = True

    def target_term(self, evaluation: Evaluation) -> FloatArray:
        return evaluation.targeted(0)

    def residual(self, evaluation: Evaluation, stage: int) -> FloatArray:
        return evaluation.targeted_residual(stage)

    def corrected(self, plug_in: FloatArray, correction: FloatArray) -> FloatArray:
        return plug_in
