"""The one-step estimator."""

from dataclasses import dataclass

from estimators.methods.base import Estimator


@dataclass(frozen=True)
class OneStep(Estimator):
    """θ = E₀[b] + Σₚ W·(S − b) / n₀ + Σₖ Ω·(hazard residual) / n₀.

    That is the G-formula plus the mean of the efficient influence function, which is what the
    defaults of `Estimator` compute.
    """

    name = "onestep"
    title = "One-step"
    preference = 2
