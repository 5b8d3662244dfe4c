"""The G-formula of a chain with visits."""

from dataclasses import dataclass

from estimators.arrays import FloatArray
from estimators.methods.base import Estimator
from estimators.methods.gformula import GFormula


@dataclass(frozen=True)
class PlugIn(Estimator):
    """θ = E₀[Q], the target's mean of the first regression.

    Its variance is that of the efficient influence function, at its own parametric models. That is
    exact where they are saturated, and too large where they are right and simpler.
    """

    name = GFormula.name
    title = GFormula.title
    preference = GFormula.preference
    variance = "influence function, conservative"
    parametric = True

    def corrected(self, plug_in: FloatArray, correction: FloatArray) -> FloatArray:
        return plug_in
