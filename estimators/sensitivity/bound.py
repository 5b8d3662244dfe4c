"""How far an unmeasured baseline cause U could move an indirect effect.

With expectations in the outcome group, σ² = E[S(1 − S)] and ν² = E[α²], where α = Ω₊ − Ω₋ is the
difference of the effect's two weights, each of mean 1. Then

    |bias| ≤ √(C_Y² · C_D²) · σν,

where C_Y² is the share of σ² that U explains, and C_D² is its relative increase of ν². This is the
bound of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022), for this representer.

With early events the outcome group is those who reach the landmark, and each weight has as its mean
the share of the target that would. The derivation needs only that the weights without U are the
mean of those with it. That holds if U, given L, has one law among the survivors of both arms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt

from estimators.arrays import FloatArray
from estimators.estimand.effects import EFFECTS, LATER_MEDIATOR
from estimators.methods.onestep import OneStep
from estimators.methods.specification import Specification
from estimators.methods.tmle import Tmle


@dataclass(frozen=True)
class Benchmark:
    """The strengths of a U that is like one covariate.

    `outcome` is C_Y². C_D² is `mediator` if U also causes the mediator, and `site` if its law
    differs between the sources and the target.
    """

    covariate: str
    outcome: float
    mediator: float
    site: float


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """σν for the mean over sources, and for each pair as (outcome sources, mediator sources)."""

    scale: float
    pair_scales: FloatArray
    benchmarks: tuple[Benchmark, ...]


def supplying(specs: Sequence[Specification]) -> Specification | None:
    """The first whose estimators have both S and Ω."""
    both = (spec for spec in specs if any(isinstance(x, OneStep | Tmle) for x in spec.estimators))
    return next(both, None)


def why_no_bound(specs: Sequence[Specification], effect: str) -> str:
    """Empty where there is one."""
    chain = specs[0].chain
    if not EFFECTS[effect].is_indirect:
        return "no bound is derived for a direct or a total effect"
    if chain[-1].visit > 1 or any(link.supplies == "confounders" for link in chain.links):
        return "no bound is derived with several visits, or with confounders after treatment"
    if any(link.supplier == LATER_MEDIATOR for link in chain.links):
        return "no bound is derived with later mediators"
    return "" if supplying(specs) else "it needs onestep or tmle, in the full protocol"


def bias_bound(scale: float, outcome_strength: float, weight_strength: float) -> float:
    return scale * sqrt(outcome_strength * weight_strength)


def robustness_value(distance: float, scale: float) -> float:
    """The RV at which C_Y² = RV and C_D² = RV / (1 − RV) give a bias of `distance`.

    That is (√(f² + 4f) − f) / 2 for f = distance² / (σν)², in a form that holds as σν vanishes.
    """
    distance = abs(distance)
    return 2 * distance / (distance + sqrt(distance**2 + 4 * scale**2)) if distance else 0.0


def e_value(risk_ratio: float) -> float:
    """RR + √(RR(RR − 1)), with a ratio below 1 inverted (VanderWeele and Ding, 2017)."""
    ratio = max(risk_ratio, 1.0 / risk_ratio)
    return ratio + sqrt(ratio * (ratio - 1.0))
