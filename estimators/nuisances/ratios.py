"""The weights that carry a group of source patients to the target: W and Ω.

W and Ω are written once, as ratios of fitted probabilities. `Evaluation` puts numbers into such a
ratio, and the sandwich differentiates it, so a change here reaches both.

L are the covariates, M the mediators, S the site with 0 the target, and A the treatment. A stage's
group is its unit's patients in its arm, with the mediators so far observed.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from estimators.estimand.chain import Chain, ChainLink
from estimators.estimand.nuisance import Nuisance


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
    """Uₛ(L) = P(S = s | L), for a stage's unit s; with None, U₀ for all the target's sites."""
    return _fitted(Nuisance("membership", 0), stage)


def site_given_mediators(stage: int, blocks: int) -> Ratio:
    """Vₛ(L, M) = P(S = s | L, M), among source patients with that many blocks observed."""
    return _fitted(Nuisance("membership", blocks), stage)


def arm_given_covariates(stage: int) -> Ratio:
    """πₛ(a | L) = P(A = a | L, S = s), for a stage's unit s and arm a."""
    return _fitted(Nuisance("treatment", 0), stage)


def arm_given_mediators(stage: int, blocks: int) -> Ratio:
    """τₛ(a | L, M) = P(A = a | L, M, S = s)."""
    return _fitted(Nuisance("treatment", blocks), stage)


def mediator_observed(stage: int, link: ChainLink) -> Ratio:
    """ρₛ = P(the block that `link` supplies is observed | the history before it, A = a, S = s)."""
    return _fitted(link.model("missingness"), stage)


def mediator_density(stage: int, link: ChainLink) -> Ratio:
    """μₛ(M | a, L) = P(M | L, A = a, S = s), for one binary mediator."""
    return _fitted(link.model("mediator"), stage)


def to_target(stage: int) -> Ratio:
    """U₀ / (Uₛ · πₛ(a | L)): gives a stage's arm a at unit s the target's covariates."""
    return site_given_covariates(None) / (
        site_given_covariates(stage) * arm_given_covariates(stage)
    )


def mediator_weight(chain: Chain, stage: int) -> Ratio:
    """W = U₀ / (Uₚ · πₚ(a* | L) · ρₚ(a*, L)): gives site p's arm a* the target's covariates.

    At any later block of mediators or confounders it is the arriving weight over ρ.
    """
    return arriving_weight(chain, stage) / mediator_observed(stage, chain[stage])


def outcome_weight(chain: Chain, stage: int) -> Ratio:
    """Ω = W · Vₚ τₚ(a* | L, M) / (Vₖ τₖ(a | L, M)), the arriving weight of a stage of follow-up.

    It makes site k's arm a look like the target under p's mediators.
    """
    return arriving_weight(chain, stage)


def outcome_weight_from_density(chain: Chain) -> Ratio:
    """Ω = Wₖ · μₚ(M | a*, L) / μₖ(M | a, L), where Wₖ is W for site k's arm a.

    It equals `outcome_weight` by Bayes' rule, and is far steadier for a rare binary mediator.
    """
    (drawn,) = chain.mediator_stages
    own = len(chain) - 1
    link = chain[drawn]
    arriving = leaving_weight(chain, drawn - 1) if drawn else to_target(own)
    ratio = mediator_density(drawn, link) / mediator_density(own, link)
    return arriving / mediator_observed(own, link) * ratio


def arriving_weight(chain: Chain, stage: int) -> Ratio:
    """Of a supplier's patients at the start of a stage: wₙ₊₁ = wₙ · P(gₙ | H) / P(gₙ₊₁ | H).

    Between two suppliers, that ratio of their groups g is the odds V τ / (V τ) on the history H.
    Between two blocks of mediators from one site, only the arm can change, and it is τ / τ.
    """
    if stage == 0:
        return to_target(0)
    before = leaving_weight(chain, stage - 1)
    depth = chain[stage].depth
    if chain[stage - 1].supplier == chain[stage].supplier:
        if chain[stage].supplies != "mediators":
            return before
        return before * arm_given_mediators(stage - 1, depth) / arm_given_mediators(stage, depth)
    return (
        before
        * group_given_history(chain, stage - 1, depth)
        / group_given_history(chain, stage, depth)
    )


def group_given_history(chain: Chain, stage: int, depth: int) -> Ratio:
    """V τ, which is in proportion to the chance of a stage's unit and arm given the history.

    A visit without confounders adds nothing to the history. There it is the same at the depth
    before, times the chance of arriving, which is far steadier than a further V.
    """
    if depth == 0:
        return site_given_covariates(stage) * arm_given_covariates(stage)
    if any(not link.is_followup and link.observed == depth for link in chain.links):
        return site_given_mediators(stage, depth) * arm_given_mediators(stage, depth)
    arrives = _fitted(Nuisance("missingness", depth - 1), stage)
    return group_given_history(chain, stage, depth - 1) * arrives


def leaving_weight(chain: Chain, stage: int) -> Ratio:
    """Of those who come through a stage. After follow-up it is Ω / G; and for a visit without
    confounders, that over the chance ρ of reaching it from the end of the interval."""
    link = chain[stage]
    following = chain[stage + 1]
    if not link.is_followup:
        return mediator_weight(chain, stage)
    uncensored = outcome_weight(chain, stage) / _fitted(link.model("censoring"), stage)
    if following.depth == link.depth:
        return uncensored
    return uncensored / mediator_observed(stage, replace(link, start=following.start, stop=None))
