"""Two events that compete: cumulative incidence F, its residual, and their derivatives.

h₁ is the hazard of the event of interest, and h₂ that of the competing one among those without
the first in that interval. Arrays are (anything…, intervals, rows).
"""

from typing import NamedTuple

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from estimators.formulas.survival import hazard_residual, survival
from estimators.nuisances.risk_sets import RiskSets


class Exits(NamedTuple):
    """The chance that someone at risk in an interval has this event there, and either event."""

    own: FloatArray
    either: FloatArray

    @classmethod
    def of(cls, first: FloatArray, second: FloatArray, competing: bool) -> "Exits":
        """From h₁ and h₂. The competing event has the chance (1 − h₁) h₂."""
        other = (1.0 - first) * second
        return cls(other if competing else first, first + other)


def at_start_of(by_interval: FloatArray, at_start: float) -> FloatArray:
    """From values at the end of each interval, to those at its start."""
    first = np.full_like(by_interval[..., :1, :], at_start)
    return np.concatenate([first, by_interval[..., :-1, :]], axis=-2)


def _accumulate(by_interval: FloatArray) -> FloatArray:
    for interval in range(1, by_interval.shape[-2]):  # far faster than `cumsum` on this axis
        by_interval[..., interval, :] += by_interval[..., interval - 1, :]
    return by_interval


def incidence(exits: Exits) -> FloatArray:
    """F(ν) = Σₜ≤ᵥ S(t − 1) · ownₜ, where S is survival free of both events."""
    return _accumulate(at_start_of(survival(exits.either), 1.0) * exits.own)


def incidence_residual(
    exits: Exits, inverse_uncensored: FloatArray, either: RiskSets, own: BoolArray
) -> FloatArray:
    """Σₜ≤ᵥ I(T̃ ≥ t) / G(t−) · [(dNₜ − ownₜ) − Fₜ · (dNₜ of either − eitherₜ)], for every ν.

    Fₜ is the incidence from t to ν, among those free of both at t. Moving ν on by one interval adds
    ownᵥ times the hazard residual of S(ν − 1), so one pass gives all horizons.
    """
    of_survival = at_start_of(hazard_residual(exits.either, inverse_uncensored, either), 0.0)
    direct = inverse_uncensored[..., : len(own), :] * either.at_risk * (own - exits.own)
    return _accumulate(direct + exits.own * of_survival)


def incidence_residual_variance(
    exits: Exits, inverse_uncensored: FloatArray, at_risk: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """What the hazards predict for the square of that residual, vᵥ, and for its product cᵥ with
    the hazard residual of S(ν).

    Its product with the residual at a later horizon μ is vᵥ + cᵥ · (F(μ) − F(ν)) / S(ν).
    """
    intervals = at_risk.shape[-2]
    weight = inverse_uncensored[..., :intervals, :] ** 2 * at_risk
    staying = 1.0 - exits.either
    variance = weight * exits.own * (1.0 - exits.own)
    product = -weight * exits.own * staying
    of_survival = weight * exits.either * staying
    for t in range(1, intervals):
        own = exits.own[..., t, :]
        stays = staying[..., t, :]
        now = np.s_[..., t, :]
        last = np.s_[..., t - 1, :]
        variance[now] += variance[last] + own * (2 * product[last] + own * of_survival[last])
        product[now] += stays * (product[last] + own * of_survival[last])
        of_survival[now] += stays**2 * of_survival[last]
    return variance, product


def incidence_slope(
    cumulative: FloatArray, interval: int, hazard: FloatArray, is_own: bool, is_second: bool
) -> FloatArray:
    """∂F(ν) / ∂logit hₜ, for every ν from `interval` on. `hazard` is that hₜ, as (rows,).

    Every later interval's part of F has the factor 1 − hₜ. The interval's own part has hₜ if that
    `is_own` hazard of this event; the factor 1 − hₜ if it is h₁ and not; and else neither.
    """
    here = cumulative[interval] - (cumulative[interval - 1] if interval else 0.0)
    slope = -hazard * (cumulative[interval:] - cumulative[interval])
    if is_own:
        return slope + here * (1.0 - hazard)
    return slope if is_second else slope - here * hazard
