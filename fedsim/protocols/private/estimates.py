"""The last round of a private run, which spends all that is left."""

from collections.abc import Mapping
from math import hypot

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.layout import Layout
from estimators.inference.estimate import JointEstimate
from estimators.private.assembly import THE_TARGET, NoisySums, assemble
from estimators.private.plan import Fitted, Planner
from estimators.variance.covariance import unpack
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.steps import Gathered
from fedsim.protocols.diagnostics import Diagnostic, significant
from fedsim.protocols.private.steps.releases import IN_TARGET_TOO, SumTerms, Terms

_MOSTLY_NOISE = 0.75  # of a variance, which doubles an interval's width
_NEARLY_ALL_NOISE = 0.85  # the models are then too rough for the interval to be sure of its level
_TOO_LOW_SHARE = 0.2  # down to this, intervals keep their level in the built-in scenarios
_LOW_SHARE = 0.25  # as an effective size; synthetic patients' weights vary less than real ones'


def estimate_privately(
    federation: Federation, fitted: Fitted, layout: Layout, effects: list[str]
) -> tuple[JointEstimate, tuple[Diagnostic, ...]]:
    planner = Planner(fitted, layout, effects)
    plans = {site: planner.source(site) for site in layout.sources}
    for site in (site for site, plan in plans.items() if plan.effective_share < _LOW_SHARE):
        text = (
            "poor overlap: a few patients dominate its weights, so its intervals may be too narrow"
        )
        federation.warn(text, site, serious=plans[site].effective_share < _TOO_LOW_SHARE)
    terms: dict[str, dict[str | None, Terms]] = {
        site: {None: Terms(plan.matrix, plan.bound, layout.estimands, planner.models(site))}
        for site, plan in plans.items()
    }
    keys = {site: IN_TARGET_TOO if site in terms else None for site in layout.targets}
    plans[THE_TARGET] = plan = planner.target()
    for site, key in keys.items():
        terms.setdefault(site, {})[key] = Terms(plan.matrix, plan.bound, centre=planner.target_mean)
    replies = federation.ask_each({site: SumTerms(own) for site, own in terms.items()})
    sent = {site: _added_up(replies, {site: None}) for site in layout.sources}
    sent[THE_TARGET] = _added_up(replies, keys)
    estimate, sampling = assemble(layout, planner, plans, sent)
    shares = {
        effect: 1.0
        - float(sampling.over_time(effect).se[-1] / estimate.over_time(effect).se[-1]) ** 2
        for effect in effects
    }
    if max(shares.values()) > _MOSTLY_NOISE:
        federation.warn(
            f"The sites are too small for this privacy budget: noise makes up "
            f"{max(shares.values()):.0%} of an effect's variance. The intervals allow for it, but "
            "the models are rough. Raise `privacy.epsilon`, or ask for fewer effects or "
            "covariates.",
            serious=max(shares.values()) > _NEARLY_ALL_NOISE,
        )
    rows = (
        {"effect": x, "share_of_variance": significant(share, 2)} for x, share in shares.items()
    )
    return estimate, tuple(Diagnostic("noise", row) for row in rows)


def _added_up(replies: Replies, keys: Mapping[str, str | None]) -> NoisySums:
    """Over some sites, each with the key of its part."""

    def total(output: Gathered[str | None]) -> FloatArray:
        return np.sum([replies.gather(output, key)[site] for site, key in keys.items()], axis=0)

    def noise(output: Gathered[str | None]) -> float:
        return hypot(*(replies.noise(output, key)[site] for site, key in keys.items()))

    sums = SumTerms.sums
    products = SumTerms.products
    return NoisySums(total(sums), noise(sums), unpack(total(products)), noise(products))
