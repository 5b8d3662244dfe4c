"""Changing weights as little as it takes for them to reproduce some totals."""

import numpy as np

from estimators.arrays import FloatArray

# Newton's method takes about six steps, and its last one leaves the square of this.
_MOST_STEPS = 100
_SETTLED = 1e-12


def tilt_to_totals(
    terms: FloatArray, weights: FloatArray, wanted: FloatArray, penalty: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The weights w · exp(−γᵀZ), and the inverse of the Hessian, at the γ that minimises the convex

    Σ w · exp(−γᵀZ) + γᵀ · wanted + ½ γᵀΛγ.

    The totals of the terms Z then miss the wanted ones by Λγ.
    """

    def tilted(gamma: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            return weights * np.exp(-gamma @ terms)

    def loss(gamma: FloatArray) -> float:
        return float(tilted(gamma).sum() + gamma @ wanted + penalty @ gamma**2 / 2)

    gamma = np.zeros(len(terms))
    for _ in range(_MOST_STEPS):
        now = tilted(gamma)
        gradient = wanted - terms @ now + penalty * gamma
        inverse = np.linalg.inv((terms * now) @ terms.T + np.diag(penalty))
        step = inverse @ gradient
        if gradient @ step < _SETTLED * weights.sum():
            gamma = gamma - step
            break
        here = loss(gamma)
        while loss(gamma - step) > here:
            step /= 2
        gamma = gamma - step
    return tilted(gamma), inverse
