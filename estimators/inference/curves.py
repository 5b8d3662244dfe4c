"""Inference over time: bands, monotone curves, restricted means and risk ratios."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.inference.estimate import Estimate, normal_quantile

# They give a 95% critical value to about half a percent.
_BAND_DRAWS = 20_000


@lru_cache(maxsize=2)
def _standard_normals(horizons: int) -> FloatArray:
    """The same draws for every band, so that a band depends on its covariance alone."""
    return np.random.default_rng(0).standard_normal((horizons, _BAND_DRAWS))


def band(curve: Estimate, level: float) -> tuple[FloatArray, FloatArray]:
    """Limits that hold at all horizons at once, from the largest standardised deviation."""
    se = curve.se
    varies = se > 0
    critical = normal_quantile(level)
    if varies.sum() > 1:
        correlation = curve.covariance[np.ix_(varies, varies)] / np.outer(se[varies], se[varies])
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        noise = _standard_normals(len(root))
        critical = max(critical, float(np.quantile(np.abs(root @ noise).max(axis=0), level)))
    half = critical * se * curve.widening
    return curve.value - half, curve.value + half


def as_survival(values: FloatArray) -> FloatArray:
    """The nearest curve that never rises and stays within [0, 1]. It keeps curves in order."""
    if (np.diff(values) > 0).any():  # which is rare, and spares a slow import otherwise
        from scipy.optimize import isotonic_regression

        values = isotonic_regression(values, increasing=False).x
    return np.clip(values, 0.0, 1.0)


class AreaWeights(NamedTuple):
    """A restricted mean is the `constant` plus the `weights` times survival at some times."""

    constant: float
    weights: FloatArray


def area_weights(start: float, times: Sequence[float], stepwise: bool) -> AreaWeights:
    """The restricted mean from `start` as a constant plus weights on survival at `times`.

    Steps are exact when events fall on the grid alone; otherwise the curve is joined by lines.
    """
    widths = np.diff([start, *times])
    following = np.append(widths[1:], 0.0)
    if stepwise:
        return AreaWeights(float(widths[0]), following)
    return AreaWeights(float(widths[0]) / 2, (widths + following) / 2)


def log_risk_ratio(survival: Estimate) -> Estimate:
    """log((1 − θ₁) / (1 − θ₀)) from (2, horizons) survival; NaN where a risk is not positive."""
    risk = 1.0 - survival.value
    usable = (risk > 0).all(axis=0)
    risk = np.where(usable, risk, 1.0)
    slope = np.hstack([np.diag(-1 / risk[0]), np.diag(1 / risk[1])])
    value = np.where(usable, np.log(risk[0] / risk[1]), np.nan)
    return Estimate(value, survival.mapped(slope).covariance)


def fieller(pair: Estimate, level: float) -> tuple[float, float] | None:
    """Fieller's interval for the ratio of two estimates; None if the second may be zero."""
    quadratic = np.outer(pair.value, pair.value) - normal_quantile(level) ** 2 * pair.covariance
    if quadratic[1, 1] <= 0:
        return None
    root = np.sqrt(max(quadratic[0, 1] ** 2 - quadratic[0, 0] * quadratic[1, 1], 0.0))
    return (quadratic[0, 1] - root) / quadratic[1, 1], (quadratic[0, 1] + root) / quadratic[1, 1]
