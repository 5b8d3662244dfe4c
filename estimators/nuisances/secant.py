"""The Hessian of a multinomial loss over many classes, from one Gram matrix and the gradients.

The true one grows with the square of classes × terms, and every site would have to send it.
"""

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from estimators.models.newton import invert


def class_totals(gram: FloatArray, gradient: FloatArray, sizes: FloatArray) -> FloatArray:
    """Σ x within each class after the reference, from the `gradient` (classes − 1, terms) of the
    model with intercepts alone. The first term is the intercept."""
    return np.outer(sizes[1:], gram[0]) / sizes.sum() - gradient


def multinomial_hessian_from_means(
    gram: FloatArray, gradient: FloatArray, sizes: FloatArray, free: BoolArray | None
) -> FloatArray:
    """diag(Aₛ) − [Aₛ (ΣA)⁻¹ Aₜ], with Aₛ = nₛ (C + mₛ mₛᵀ), for the classes after the reference.

    At the optimum Σ pₛ x xᵀ is about Σ x xᵀ within class s, which is Aₛ if all classes have one
    covariance C about their means mₛ.
    """
    totals = class_totals(gram, gradient, sizes)
    means = np.vstack([gram[0] - totals.sum(axis=0), totals]) / sizes[:, None]
    variances, axes = np.linalg.eigh((gram - (means.T * sizes) @ means) / sizes.sum())
    within = (axes * np.maximum(variances, 0.0)) @ axes.T
    by_class = sizes[:, None, None] * (within + means[:, :, None] * means[:, None, :])
    stacked = by_class[1:].reshape(-1, len(gram))
    width = len(gram)
    hessian = -stacked @ invert(by_class.sum(axis=0)) @ stacked.T
    for start, block in zip(range(0, len(hessian), width), by_class[1:], strict=True):
        hessian[start : start + width, start : start + width] += block
    return hessian if free is None else hessian * np.outer(free, free)


def secant_update(hessian: FloatArray, step: FloatArray, change: FloatArray) -> FloatArray:
    """BFGS: the nearest Hessian under which `step` would have made that `change` of gradient."""
    expected = hessian @ step
    if min(step @ change, step @ expected) <= 0:
        return hessian
    seen = np.outer(change, change / (step @ change))
    return hessian + seen - np.outer(expected, expected / (step @ expected))
