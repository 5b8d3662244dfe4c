"""The round in which each source fits its own models, and their relay to the others."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from estimators.estimand.layout import Layout
from estimators.estimand.nuisance import PROPENSITY, Nuisance
from estimators.methods.specification import Specification
from estimators.models.basis import term_in_words
from estimators.nuisances.fitted import NuisanceKey
from estimators.nuisances.strata import Strata, StratifiedModel, columns_with_arm
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.steps import Step
from fedsim.protocols.diagnostics import Diagnostic, loss_rows, term_row
from fedsim.protocols.full.local_models.steps import FitLocally, TryLocally
from fedsim.protocols.handshake.agreement import Agreement
from fedsim.protocols.handshake.sources.roles import WHAT_A_SOURCE_NEEDS, Roles
from fedsim.protocols.handshake.sources.subgroups import with_subgroups
from fedsim.protocols.handshake.sources.support import warn_of_thin_support
from fedsim.protocols.handshake.sources.units import lay_out
from fedsim.study.schema import Study


@declare
@dataclass(frozen=True, eq=False)
class LocalModels:
    """A site that cannot fit a model loses that role, so the roles and layout are final here."""

    roles: Roles
    layout: Layout
    available: tuple[NuisanceKey, ...]
    diagnostics: tuple[Diagnostic, ...]


def _local_stages(setup: Setup, pooled: Collection[str], borrow: bool) -> list[int]:
    """The stages whose sites each fit some model alone."""
    needs = (need for spec in setup.specs for need in spec.needs)
    supplying = {stage for nuisance, stage in needs if not nuisance.is_membership}
    return [
        stage
        for stage, supplier in enumerate(setup.suppliers)
        if stage in supplying and supplier not in pooled and not borrow
    ]


def local_model_steps(setup: Setup, pooled: Collection[str], borrow: bool) -> list[type[Step]]:
    return [FitLocally] if _local_stages(setup, pooled, borrow) else []


def ask_sites_alone(
    federation: Federation,
    agreement: Agreement,
    borrow: bool,
    step: type[FitLocally | TryLocally],
) -> tuple[Replies, Roles]:
    """One round with the sites that serve alone, and the roles without those that decline."""
    setup = agreement.setup
    roles = agreement.roles
    stages: dict[str, list[int]] = {}
    for stage in _local_stages(setup, roles.pooled, borrow):
        for site in roles.alone(setup.suppliers[stage]):
            stages.setdefault(site, []).append(stage)
    replies = federation.ask_each({site: step(tuple(at)) for site, at in stages.items()})
    for site, declined in replies.gather_all(FitLocally.declined).items():
        for stage, (reason, *_) in declined.items():
            roles = roles.without(site, setup.suppliers[stage], reason)
    roles.require_sources(WHAT_A_SOURCE_NEEDS)
    return replies, roles


def fit_local_models(federation: Federation, agreement: Agreement, study: Study) -> LocalModels:
    setup = agreement.setup
    replies, roles = ask_sites_alone(federation, agreement, study.analysis.borrow, FitLocally)
    layout = lay_out(agreement, roles, study.analysis)
    layout = with_subgroups(
        layout, setup, agreement.readiness, agreement.common.outcomes, federation.warn
    )
    chosen = list(_chosen_terms(replies, agreement, layout)) if setup.resample is None else []
    layout = replace(layout, has_chosen_terms=bool(chosen))
    federation.publish(layout)
    if layout.subgroups:  # whose cells the sites have counted since
        federation.publish(agreement.common.outcomes)
    if setup.resample is None:
        warn_of_thin_support(study, agreement, layout, federation.warn)
    units = {unit.name for each in layout.suppliers.values() for unit in each}
    fitted = [key for key in replies.keys(FitLocally.models) if key.unit in units]
    for key in fitted:
        replies.relay(FitLocally.models, key, to=audience(layout, setup.specs[key.spec], key))
    diagnostics = [
        row
        for site, losses in replies.gather_all(FitLocally.losses).items()
        for key, loss in losses.items()
        for row in loss_rows(setup.specs[key.spec], key.nuisance, site, float(loss), key.held_out)
    ]
    known = _publish_known_treatment(federation, setup, layout)
    return LocalModels(roles, layout, (*fitted, *known), (*diagnostics, *chosen))


def _chosen_terms(replies: Replies, agreement: Agreement, layout: Layout) -> Iterator[Diagnostic]:
    """Those that all sources agreed on, and then each site's further ones."""
    agreed = set[tuple[Nuisance, str]]()
    for nuisance, consensus in agreement.common.terms.by_model.items():
        columns = columns_with_arm(nuisance, layout.columns)
        for name in dict.fromkeys(term_in_words(term, columns) for term in consensus.chosen):
            agreed.add((nuisance, name))
            yield term_row(layout.chain, nuisance, "all sources", name)
    for site, by_model in replies.gather_all(FitLocally.chosen).items():
        for nuisance, names in by_model.items():
            own = (x for x in names if site in layout.sources and (nuisance, x) not in agreed)
            yield from (term_row(layout.chain, nuisance, site, name) for name in own)


def audience(layout: Layout, spec: Specification, key: NuisanceKey) -> list[str]:
    """Who needs a unit's binary model. With weighted targeting, most are needed at home alone."""
    kind = key.nuisance.kind
    units = (unit for j in layout.stages for unit in layout.units(j))
    if not spec.weighted_targeting:
        return [*layout.targets] * spec.refits + layout.sources
    if spec.chain.has_visits:
        return [*layout.targets] * (kind in ("hazard", "mediator")) + layout.sources
    weighs = kind == "censoring" or (spec.mediator_density and kind in ("treatment", "missingness"))
    if weighs:
        return list(next(unit for unit in units if unit.name == key.unit).sites)
    return [*layout.targets] * spec.mediator_density + layout.sources


def _publish_known_treatment(
    federation: Federation, setup: Setup, layout: Layout
) -> list[NuisanceKey]:
    published = []
    units = {unit.name: unit for units in layout.suppliers.values() for unit in units}
    for unit in units.values():
        known = {setup.known_treatment.get(site) for site in unit.sites}
        if len(known) == 1 and None not in known:
            strata = Strata(PROPENSITY, np.full((1, 1), known.pop(), dtype=float), stratified=True)
            for spec in setup.specs:
                published.append(NuisanceKey(spec.number, PROPENSITY, unit.name))
                federation.publish((StratifiedModel(strata, {}),), published[-1])
        elif known != {None}:
            federation.warn(
                "Known treatment probabilities differ within a pool, so the pool's is estimated."
            )
    return published
