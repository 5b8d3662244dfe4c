"""The two rounds by which `check` finds the sites and pools that a run would have to leave out."""

from collections.abc import Iterator
from itertools import product

from estimators.estimand.layout import Layout
from estimators.nuisances.fitted import NuisanceKey
from fedsim.errors import ThinSitesError
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.replies import Replies
from fedsim.protocols.full.backward_pass.regressions import why_it_cannot_regress
from fedsim.protocols.full.local_models.phase import ask_sites_alone
from fedsim.protocols.full.local_models.steps import TryLocally
from fedsim.protocols.full.shared_models.objectives import pose
from fedsim.protocols.full.shared_models.optimization import require_enough_for_own_gradients
from fedsim.protocols.full.shared_models.phase import essential_terms
from fedsim.protocols.full.trial.steps import TryJointly
from fedsim.protocols.handshake.agreement import Agreement
from fedsim.protocols.handshake.sources.roles import Roles
from fedsim.protocols.handshake.sources.units import lay_out
from fedsim.study.schema import Study


def try_models(federation: Federation, agreement: Agreement, study: Study) -> Roles:
    """The roles of a run. It raises `ThinSitesError` where that run would start again."""
    setup = agreement.setup
    _, roles = ask_sites_alone(federation, agreement, study.analysis.borrow, TryLocally)
    layout = lay_out(agreement, roles, study.analysis)
    if not (study.analysis.borrow or roles.pooled or roles.together):
        return roles
    federation.publish(layout)
    alone = [] if study.analysis.borrow else layout.sources
    fitted_alone = {
        NuisanceKey(spec.number, need.nuisance, site)
        for spec in setup.specs
        for need, site in product(spec.needs, alone)
    }
    posed = pose(agreement, layout, fitted_alone, study.federation.penalty)
    joints = [(each, joint) for each in posed if each.strata for joint in each.regressions.values()]
    requests = {
        site: TryJointly(
            {n: x.regression for n, (_, x) in enumerate(joints) if site in x.objective.patients}
        )
        for site in layout.sources
    }
    replies = federation.ask_each(requests)
    thin = dict(_unable_to_regress(replies, layout))
    for number, (shared, joint) in enumerate(joints):
        shown = replies.gather(TryJointly.shown, number)
        for unit in shared.units:
            for term, reason in essential_terms(layout, joint.regression.terms, shared, unit):
                if not any(shown[site][term] for site in unit.sites):
                    thin |= dict.fromkeys(unit.sites, reason)
    if thin:
        raise ThinSitesError.of(thin)
    known = agreement.common.outcomes
    for _, joint in joints if study.federation.optimizer == "scaffold" else ():
        for site in joint.objective.patients:
            require_enough_for_own_gradients(joint.regression, site, known, study.federation)
    return roles


def _unable_to_regress(replies: Replies, layout: Layout) -> Iterator[tuple[str, str]]:
    for key in replies.keys(TryJointly.can_regress):
        if not any(replies.gather(TryJointly.can_regress, key).values()):
            (pool,) = layout.pools(key.stage)
            yield from ((site, why_it_cannot_regress(pool)) for site in pool.sites)
