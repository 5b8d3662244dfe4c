"""The rounds in which models are fitted across sites, and the publishing of those models."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from estimators.estimand.layout import Layout, Unit
from estimators.learners.glm import MOST_STEPS, Glm
from estimators.learners.stepwise import Stepwise
from estimators.methods.specification import Specification
from estimators.models.basis import Factor, Term, with_role
from estimators.models.linear import Linear
from estimators.nuisances.fitted import BorrowedModel, NuisanceKey
from estimators.nuisances.strata import StratifiedModel
from fedsim.errors import ThinSitesError
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.federation import Federation, Warn
from fedsim.kernel.steps import Step
from fedsim.optimizers.base import Optimizer
from fedsim.protocols.diagnostics import Diagnostic, loss_rows, significant
from fedsim.protocols.full.local_models.phase import LocalModels, audience
from fedsim.protocols.full.shared_models.common import CommonModels, CommonParameters
from fedsim.protocols.full.shared_models.joint_fit import JointFit
from fedsim.protocols.full.shared_models.objectives import SharedNuisance, pose
from fedsim.protocols.full.shared_models.optimization import optimize
from fedsim.protocols.full.shared_models.steps.fit_jointly import FitJointly
from fedsim.protocols.handshake.agreement import Agreement
from fedsim.study.advice import advice, advise_auto
from fedsim.study.schema import Study

_AMPLE_ROUNDS = MOST_STEPS  # for Newton's method: as many as a fit at one site may take


@declare
@dataclass(frozen=True, eq=False)
class SharedModels:
    common: CommonModels
    diagnostics: tuple[Diagnostic, ...]


def shared_model_steps(setup: Setup, pooled: Collection[str], borrow: bool) -> list[type[Step]]:
    shared = any(
        nuisance.is_membership or stage is None or borrow or setup.suppliers[stage] in pooled
        for spec in setup.specs
        for nuisance, stage in spec.needs
    )
    return [FitJointly] if shared else []


def fit_shared_models(
    federation: Federation,
    agreement: Agreement,
    local: LocalModels,
    optimizer: Optimizer,
    study: Study,
) -> SharedModels:
    settings = study.federation
    setup = agreement.setup
    layout = local.layout
    nuisances = pose(agreement, layout, set(local.available), settings.penalty)
    for shared in nuisances:
        kind = shared.nuisance.kind
        if not isinstance(shared.spec.learners[kind], Glm | Stepwise):
            federation.warn(
                f"The {kind} model is fitted across sites, so splines stand in for its learner."
            )
    regressions = [joint for shared in nuisances for joint in shared.regressions.values()]
    in_order = iter(
        optimize(federation, regressions, optimizer, settings, setup, agreement.common.outcomes)
    )
    common = dict[NuisanceKey, CommonParameters]()
    diagnostics = list[Diagnostic]()
    for shared in nuisances:
        fits = {stratum: next(in_order) for stratum in shared.regressions}
        diagnostics += _report(shared, list(fits.values()), study, federation.warn)
        if shared.strata is None and fits:
            everyone = layout.site_classes[shared.nuisance.depth].keys()
            for site in sorted(everyone - fits[0].joint.objective.patients):
                federation.warn(
                    "it is too small to help fit the weights, and takes those of its pool", site
                )
        own = shared.spec.estimators, shared.spec.imputation
        splits = [spec for spec in setup.specs if (spec.estimators, spec.imputation) == own]
        splits = [shared.spec] if shared.spec.main_effects_alone else splits
        _publish(federation, layout, splits, shared, fits)
        common |= _common_parameters(shared, list(fits.values()))
    return SharedModels(CommonModels(common), tuple(diagnostics))


def _publish(
    federation: Federation,
    layout: Layout,
    splits: list[Specification],
    shared: SharedNuisance,
    fits: dict[int, JointFit],
) -> None:
    """One model serves every split into folds."""
    keys = [NuisanceKey(x.number, shared.nuisance, None, x.main_effects_alone) for x in splits]
    if shared.strata is None:
        any_site = next(iter(fits[0].joint.objective.patients)) if fits else ""
        one_class = Linear(((),), np.zeros((0, 1)), "softmax")
        for key in keys:
            federation.publish(fits[0].model_of(any_site) if fits else one_class, key)
        return
    _require_effect(layout, shared, fits)
    for unit in shared.units:
        site = unit.sites[0]
        receivers = audience(layout, shared.spec, replace(keys[0], unit=unit.name))
        model = StratifiedModel(shared.strata, {s: fit.model_of(site) for s, fit in fits.items()})
        fact: tuple[StratifiedModel] | BorrowedModel = (model,)
        if own := shared.own_terms:
            relayed = {s: fit.relay_own_terms(site, receivers) for s, fit in fits.items()}
            fact = BorrowedModel(model, own, {s: key for s, key in relayed.items() if key})
        for key in keys:
            federation.publish(fact, replace(key, unit=unit.name), receivers)


def _require_effect(layout: Layout, shared: SharedNuisance, fits: dict[int, JointFit]) -> None:
    """A unit cannot serve if all its sites withheld a term that carries the effect."""
    thin: dict[str, str] = {}
    for unit, fit in product(shared.units, fits.values()):
        for term, reason in essential_terms(
            layout, fit.model_of(unit.sites[0]).terms, shared, unit
        ):
            if not fit.shows(unit.sites[0], term):
                thin = dict.fromkeys(unit.sites, reason) | thin
    if thin:
        raise ThinSitesError.of(thin)


def essential_terms(
    layout: Layout, terms: Sequence[Term], shared: SharedNuisance, unit: Unit
) -> Iterator[tuple[int, str]]:
    """The place of each, and why a unit that cannot show it is left out."""
    assert shared.strata is not None
    columns = shared.strata.columns(layout.columns)
    who = f"no site of '{unit.name}' has enough" if unit.is_pool else "it has too few"
    for index in with_role(columns, *shared.strata.essential_roles):
        what = f"the effect of '{columns[index].name}' in the {shared.nuisance.kind} model"
        yield terms.index((Factor(index),)), f"{who} patients to show {what}"


def _common_parameters(
    shared: SharedNuisance, fits: list[JointFit]
) -> dict[NuisanceKey, CommonParameters]:
    """For the sandwich. A model that one site fitted by itself has none."""
    sites = tuple(fits[0].joint.objective.patients) if fits else ()
    has_sandwich = any(each.has_sandwich for each in shared.spec.estimators)
    if len(sites) < 2 or not (has_sandwich and shared.spec.has_variance):
        return {}
    models = [fit.model_of(sites[0]) for fit in fits]
    penalty = np.array(
        [np.tile(np.delete(m.penalty, list(shared.own_terms)), len(m.coefficients)) for m in models]
    )
    pool = shared.units[0].name if len(shared.units) == 1 else None
    key = NuisanceKey(shared.spec.number, shared.nuisance, pool)
    return {key: CommonParameters(sites, penalty)} if penalty.size else {}


def _report(
    shared: SharedNuisance, fits: list[JointFit], study: Study, warn: Warn
) -> Iterator[Diagnostic]:
    if not fits:
        return
    optimizer = study.federation.optimizer_name
    norm = significant(max(fit.standing.gradient_norm for fit in fits), 2)
    rounds = max(fit.rounds for fit in fits)
    converged = all(fit.standing.converged for fit in fits)
    labels = {"estimators": shared.spec.title, "model": shared.name, "optimizer": optimizer}
    if not (converged and shared.spec.is_repeat):
        row = {**labels, "rounds": rounds, "converged": converged, "gradient_norm": norm}
        yield Diagnostic("convergence", row)
    if not converged:
        warn(
            f"The shared {shared.name} model did not converge: {optimizer} stopped after {rounds} "
            f"rounds with gradient norm {norm:.2g}. Estimates that use it may be biased."
            + _remedies(study, [fit for fit in fits if not fit.standing.converged]),
            serious=True,
        )
    for site in sorted({site for fit in fits for site in fit.losses}):
        took_part = [fit for fit in fits if site in fit.losses]
        loss = sum(f.losses[site] for f in took_part) / sum(f.patients[site] for f in took_part)
        yield from loss_rows(shared.spec, shared.nuisance, site, loss, held_out=False)


def _remedies(study: Study, unconverged: list[JointFit]) -> str:
    """Newton's method fails only for want of rounds, or where a column separates the outcomes."""
    settings = study.federation
    ran_out = not all(fit.standing.finished for fit in unconverged)
    is_limited = settings.max_rounds or settings.max_iterations < _AMPLE_ROUNDS
    if settings.optimizer == "newton" and not (ran_out and is_limited):
        return f" A column may separate its outcomes: use fewer covariates.{advise_auto(study)}"
    newton = advice(study, "Or set {}.", 'federation.optimizer = "newton"')
    if not any(fit.has_stalled for fit in unconverged):
        return f" Allow more rounds.{newton}"
    if settings.plugins:
        remedy = "check its `update` and the size of its steps"
    elif settings.epochs > 1 or settings.participation < 1:
        remedy = "set `federation.epochs` and `federation.participation` to 1"
    else:
        remedy = "change `federation.step`, or lower `federation.tolerance`"
    return f" It has stalled, so further rounds will not help: {remedy}.{newton}"
