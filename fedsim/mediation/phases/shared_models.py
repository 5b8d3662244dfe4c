"""The rounds in which models are fitted across sites, and the publishing of those models."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.fitted import NuisanceKey
from estimators.layout import Layout
from estimators.learners.glm import Glm
from estimators.learners.stepwise import Stepwise
from estimators.models.base import Model
from estimators.models.basis import Factor, with_role
from estimators.models.linear import Linear
from estimators.nuisance import Strata, StratifiedModel
from estimators.specification import Specification
from fedsim.errors import InputError
from fedsim.kernel.codec import declare
from fedsim.kernel.federation import Federation, Warn
from fedsim.kernel.steps import Step
from fedsim.mediation.diagnostics import Diagnostic, loss_rows
from fedsim.mediation.facts import Setup
from fedsim.mediation.phases.handshake import Agreement
from fedsim.mediation.phases.local_models import LocalModels, audience
from fedsim.mediation.phases.objectives import SharedNuisance, pose
from fedsim.mediation.phases.optimization import JointFit, optimize
from fedsim.mediation.steps.fit_jointly import FitJointly
from fedsim.optimizers.base import Optimizer
from fedsim.study.schema import FederationSettings


@declare
@dataclass(frozen=True, eq=False)
class JointParameters:
    """The parameters of models that were fitted as one, and where each model's lie among them."""

    penalty: FloatArray
    positions: dict[NuisanceKey, IntArray]


@declare
@dataclass(frozen=True, eq=False)
class SharedModels:
    parameters: tuple[JointParameters, ...]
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
    settings: FederationSettings,
) -> SharedModels:
    setup, layout = agreement.setup, local.layout
    nuisances = pose(agreement, layout, set(local.available), settings.penalty)
    for shared in nuisances:
        kind = shared.nuisance.kind
        if not isinstance(shared.spec.learners[kind], Glm | Stepwise):
            federation.warn(
                f"The {kind} model is fitted across sites, so splines stand in for its learner."
            )
    regressions = [joint for shared in nuisances for joint in shared.regressions.values()]
    in_order = iter(optimize(federation, regressions, optimizer, settings, setup.seed))
    parameters, diagnostics = [], list[Diagnostic]()
    for shared in nuisances:
        fits = {stratum: next(in_order) for stratum in shared.regressions}
        diagnostics += _report(
            shared, list(fits.values()), settings.optimizer_name, federation.warn
        )
        splits = [spec for spec in setup.specs if spec.estimators == shared.spec.estimators]
        for spec in splits:
            _publish(federation, layout, spec, shared, fits)
        parameters += [_joint_parameters(shared, list(fits.values()))] if fits else []
    return SharedModels(tuple(parameters), tuple(diagnostics))


def _model(fit: JointFit, site: str, link: str) -> Linear:
    joint = fit.joint
    return Linear(joint.regression.terms, joint.at_site(site, fit.parameters), link)


def _publish(
    federation: Federation,
    layout: Layout,
    spec: Specification,
    shared: SharedNuisance,
    fits: dict[int, JointFit],
) -> None:
    if shared.strata is None:
        any_site = next(iter(layout.site_classes[shared.nuisance.depth]))
        one_class = Linear(((),), np.zeros((0, 1)), "softmax")
        membership = _model(fits[0], any_site, "softmax") if fits else one_class
        federation.publish(membership, NuisanceKey(spec.number, shared.nuisance))
        return
    for unit in shared.units:
        models: dict[int, Model] = {}
        for stratum, fit in fits.items():
            models[stratum] = model = _model(fit, unit.sites[0], "logit")
            _require_effect(layout, shared.strata, model, unit.name)
        key = NuisanceKey(spec.number, shared.nuisance, unit.name)
        federation.publish(
            (StratifiedModel(shared.strata, models),), key, audience(layout, spec, key)
        )


def _require_effect(layout: Layout, strata: Strata, model: Linear, unit: str) -> None:
    """Stop if every site withheld a term that carries the effect."""
    columns = strata.columns(layout.columns)
    for index in with_role(columns, *strata.nuisance.essential_roles):
        if not model.coefficients[0, model.terms.index((Factor(index),))]:
            raise InputError(
                f"No site in the {strata.nuisance.kind} model of {unit} has enough patients to "
                f"show the effect of {columns[index].name}. Use larger sites, or a coarser grid "
                "with the auto preset."
            )


def _joint_parameters(shared: SharedNuisance, fits: list[JointFit]) -> JointParameters:
    """The strata's parameters follow one another."""
    starts = np.cumsum([0, *(len(fit.parameters) for fit in fits[:-1])])
    a_site_of: dict[str | None, str] = {unit.name: unit.sites[0] for unit in shared.units}
    a_site_of = a_site_of or {None: next(iter(fits[0].joint.objective.positions))}
    positions = {
        NuisanceKey(shared.spec.number, shared.nuisance, unit): np.concatenate(
            [fit.joint.objective.positions[site] + at for fit, at in zip(fits, starts, strict=True)]
        )
        for unit, site in a_site_of.items()
    }
    return JointParameters(np.concatenate([fit.standing.penalty for fit in fits]), positions)


def _report(
    shared: SharedNuisance, fits: list[JointFit], optimizer: str, warn: Warn
) -> Iterator[Diagnostic]:
    if not fits:
        return
    norm, rounds = max(f.standing.gradient_norm for f in fits), max(f.rounds for f in fits)
    converged = all(fit.standing.converged for fit in fits)
    labels = {"estimators": shared.spec.title, "model": shared.name, "optimizer": optimizer}
    yield Diagnostic(
        "convergence", {**labels, "rounds": rounds, "converged": converged, "gradient_norm": norm}
    )
    if not converged:
        warn(
            f"The shared {shared.name} model did not converge: {optimizer} stopped after {rounds} "
            f"rounds with gradient norm {norm:.2g}. Estimates that use it may be biased. Allow "
            "more rounds, or use newton with the auto preset."
        )
    for site in sorted({site for fit in fits for site in fit.losses}):
        took_part = [fit for fit in fits if site in fit.losses]
        loss = sum(f.losses[site] for f in took_part) / sum(f.patients[site] for f in took_part)
        yield from loss_rows(shared.spec, shared.nuisance, site, loss, held_out=False)
