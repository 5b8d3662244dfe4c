"""Survival S from hazards, its residual, and the variance of that.

Hazards λ and g are (anything…, intervals, rows).
"""

from estimators.arrays import BoolArray, FloatArray
from estimators.nuisances.risk_sets import RiskSets


def survival(hazard: FloatArray) -> FloatArray:
    """S(t | L, M) = Πᵤ≤ₜ (1 − λᵤ), for every t. The censoring hazard g gives G(t−) likewise."""
    result = 1.0 - hazard
    for interval in range(1, result.shape[-2]):  # far faster than `cumprod` on this axis
        result[..., interval, :] *= result[..., interval - 1, :]
    return result


def hazard_residual(
    hazard: FloatArray, inverse_uncensored: FloatArray, risk: RiskSets
) -> FloatArray:
    """−Σₜ≤ᵥ I(T̃ ≥ t) · 𝒢ₜ · (dNₜ − λₜ), for every horizon ν.

    Moving ν on by one interval multiplies every 𝒢ₜ by 1 − λᵥ, so one pass gives all horizons.
    """
    intervals = len(risk.outcome)
    result = inverse_uncensored[..., :intervals, :] * (hazard - risk.outcome) * risk.at_risk
    for interval in range(1, intervals):
        result[..., interval, :] += result[..., interval - 1, :] * (1.0 - hazard[..., interval, :])
    return result


def hazard_residual_variance(
    hazard: FloatArray, inverse_uncensored: FloatArray, at_risk: BoolArray
) -> FloatArray:
    """vᵥ = Σₜ≤ᵥ I(T̃ ≥ t) · 𝒢ₜ² · λₜ(1 − λₜ): what λ predicts for the square of that residual.

    Its product with the residual at a later horizon μ is predicted as vᵥ · S(μ) / S(ν).
    """
    intervals = hazard.shape[-2]
    spared = 1.0 - hazard
    result = inverse_uncensored[..., :intervals, :] ** 2 * hazard * spared * at_risk
    for interval in range(1, intervals):
        result[..., interval, :] += result[..., interval - 1, :] * spared[..., interval, :] ** 2
    return result
