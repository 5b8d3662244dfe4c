"""The last round of a private run, which spends all that is left."""

from estimators.estimand.layout import Layout
from estimators.inference.estimate import JointEstimate
from estimators.private.assembly import NoisySums, assemble
from estimators.private.plan import Fitted, Planner
from estimators.variance.covariance import unpack
from fedsim.kernel.coordinator.federation import Federation
from fedsim.protocols.diagnostics import Diagnostic, significant
from fedsim.protocols.private.steps.releases import SumTerms

_MOSTLY_NOISE = 0.75  # of a variance, which doubles an interval's width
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
        federation.warn(text, site, serious=True)
    requests = {
        site: SumTerms(plan.matrix, plan.bound, layout.estimands, planner.models(site))
        for site, plan in plans.items()
    }
    plans[layout.target] = plan = planner.target()
    requests[layout.target] = SumTerms(plan.matrix, plan.bound, centre=planner.target_mean)
    replies = federation.ask_each(requests)
    sums, products = map(replies.gather, (SumTerms.sums, SumTerms.products))
    noise, product_noise = map(replies.noise, (SumTerms.sums, SumTerms.products))
    sent = {x: NoisySums(sums[x], noise[x], unpack(products[x]), product_noise[x]) for x in plans}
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
            serious=True,
        )
    rows = (
        {"effect": x, "share_of_variance": significant(share, 2)} for x, share in shares.items()
    )
    return estimate, tuple(Diagnostic("noise", row) for row in rows)
