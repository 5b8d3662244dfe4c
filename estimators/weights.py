"""The weights that carry a group of source patients to the target: W, Ω and 𝒢.

W and Ω are written once, as ratios of fitted probabilities. `Evaluation` puts numbers into such a
ratio, and the sandwich differentiates it, so a change here reaches both.

L are the covariates, M the mediators, S the site with 0 the target, and A the treatment. A stage's
group is its unit's patients in its arm, with the mediators so far observed.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.nuisance import Nuisance

SMALLEST_UNCENSORED = 0.02
"""Where truncation holds G."""


class Power(NamedTuple):
    """A fitted probability, for the unit and arm of `stage`, to the power ±1."""

    nuisance: Nuisance
    stage: int | None  # None for the target
    exponent: int


@dataclass(frozen=True)
class Ratio:
    """A product of fitted probabilities and their inverses."""

    powers: tuple[Power, ...]

    def __mul__(self, other: "Ratio") -> "Ratio":
        return Ratio(self.powers + other.powers)

    def __truediv__(self, other: "Ratio") -> "Ratio":
        inverse = tuple(power._replace(exponent=-power.exponent) for power in other.powers)
        return Ratio(self.powers + inverse)


def _fitted(nuisance: Nuisance, stage: int | None) -> Ratio:
    return Ratio((Power(nuisance, stage, 1),))


def site_given_covariates(stage: int | None) -> Ratio:
    """Uₛ(L) = P(S = s | L), for a stage's unit s; with None, U₀ for the target."""
    return _fitted(Nuisance("membership", 0), stage)


def site_given_mediators(stage: int, blocks: int) -> Ratio:
    """Vₛ(L, M) = P(S = s | L, M), among source patients with that many blocks of M observed."""
    return _fitted(Nuisance("membership", blocks), stage)


def arm_given_covariates(stage: int) -> Ratio:
    """πₛ(a | L) = P(A = a | L, S = s), for a stage's unit s and arm a."""
    return _fitted(Nuisance("treatment", 0), stage)


def arm_given_mediators(stage: int, blocks: int) -> Ratio:
    """τₛ(a | L, M) = P(A = a | L, M, S = s)."""
    return _fitted(Nuisance("treatment", blocks), stage)


def mediator_observed(stage: int, blocks: int = 0) -> Ratio:
    """ρₛ(a, L) = P(the next block is observed | L, the `blocks` before it, A = a, S = s)."""
    return _fitted(Nuisance("missingness", blocks), stage)


def mediator_density(stage: int) -> Ratio:
    """μₛ(M | a, L) = P(M | L, A = a, S = s), for one binary mediator."""
    return _fitted(Nuisance("mediator", 0), stage)


@cache
def mediator_weight(stage: int = 0) -> Ratio:
    """W = U₀ / (Uₚ · πₚ(a* | L) · ρₚ(a*, L)): gives site p's arm a* the target's covariates."""
    group = site_given_covariates(stage) * arm_given_covariates(stage) * mediator_observed(stage)
    return site_given_covariates(None) / group


@cache
def outcome_weight(stage: int) -> Ratio:
    """Ω = W · Vₚ τₚ(a* | L, M) / (Vₖ τₖ(a | L, M)).

    It makes site k's arm a look like the target under p's mediators. With two blocks of mediators,
    the weight of the stage before takes the place of W.
    """
    before = mediator_weight() if stage == 1 else later_mediator_weight(stage - 1)
    earlier = site_given_mediators(stage - 1, stage) * arm_given_mediators(stage - 1, stage)
    own = site_given_mediators(stage, stage) * arm_given_mediators(stage, stage)
    return before * earlier / own


@cache
def later_mediator_weight(stage: int) -> Ratio:
    """W₂ = W · V τ(first stage) / (V τ(own stage) · ρ): as Ω, for a block that may be missing."""
    return outcome_weight(stage) / mediator_observed(stage, stage)


@cache
def outcome_weight_from_density() -> Ratio:
    """Ω = Wₖ · μₚ(M | a*, L) / μₖ(M | a, L), where Wₖ is W for site k's arm a.

    It equals `outcome_weight` by Bayes' rule, and is far steadier for a rare binary mediator.
    """
    return mediator_weight(stage=1) * mediator_density(0) / mediator_density(1)


def interval_weight(later_survival: FloatArray, inverse_uncensored: FloatArray) -> FloatArray:
    """𝒢ₜ = S(ν) / (S(t) · G(t−)): how much the hazard of interval t bears on survival past ν.

    `later_survival` is S(ν) / S(t), and `inverse_uncensored` is 1 / G(t−).
    """
    return later_survival * inverse_uncensored


def weight_cap(group_rows: int, target_rows: int) -> float:
    """Where truncation holds a weight: √n·log(n)/5 times its mean, and at least 5 times."""
    multiple = max(np.sqrt(group_rows) * np.log(group_rows) / 5, 5.0)
    return multiple * target_rows / group_rows
