"""The built-in protocols. `full_protocol` is Algorithm 3 of the paper."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand import COMPETING
from estimators.inference.estimate import JointEstimate
from estimators.layout import Layout
from estimators.methods.oneshot import OneShot
from estimators.methods.onestep import OneStep
from estimators.sensitivity import Sensitivity
from fedsim.errors import InputError
from fedsim.kernel.federation import Federation
from fedsim.kernel.phases import Phases, Running, finish
from fedsim.kernel.steps import Step
from fedsim.mediation.diagnostics import Diagnostic
from fedsim.mediation.facts import Setup
from fedsim.mediation.job import Job
from fedsim.mediation.phases.bootstrap import bootstrap
from fedsim.mediation.phases.estimation import ESTIMATION_STEPS, PointEstimates, estimate
from fedsim.mediation.phases.handoff import hand_off, handoff_steps
from fedsim.mediation.phases.handshake import Agreement, handshake
from fedsim.mediation.phases.local_models import LocalModels, fit_local_models, local_model_steps
from fedsim.mediation.phases.one_shot import ONE_SHOT_STEPS, ask_once, solve_once
from fedsim.mediation.phases.private_census import take_census
from fedsim.mediation.phases.private_estimates import estimate_privately
from fedsim.mediation.phases.private_models import NEWTON_SHARES, fit_privately
from fedsim.mediation.phases.shared_models import (
    SharedModels,
    fit_shared_models,
    shared_model_steps,
)
from fedsim.mediation.phases.support import warn_of_thin_support
from fedsim.mediation.phases.targeting import fluctuate_regressions, targeting_steps
from fedsim.mediation.phases.units import lay_out
from fedsim.mediation.phases.variance import VARIANCE_STEPS, Inference, estimate_variance
from fedsim.mediation.phases.visits import visit_steps, work_back


@dataclass(frozen=True, eq=False)
class EventEstimates:
    """Those of one event on the study's scale: by estimator, the same for each of the layout's
    subgroups, and by effect. `prefix` comes before the names of its effects."""

    prefix: str
    estimates: dict[str, JointEstimate]
    subgroups: tuple[dict[str, JointEstimate], ...]
    sensitivity: dict[str, Sensitivity]


@dataclass(frozen=True, eq=False)
class Findings:
    """What a mediation analysis found. `agreement` holds the final roles."""

    agreement: Agreement
    layout: Layout
    events: tuple[EventEstimates, ...]  # that of interest, then any competing one
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def estimates(self) -> dict[str, JointEstimate]:
        return self.events[0].estimates

    def by_event(self) -> Iterator[tuple[str, str, JointEstimate]]:
        """Each event's prefix, with each estimator and its estimates."""
        for event in self.events:
            yield from ((event.prefix, name, joint) for name, joint in event.estimates.items())

    @property
    def events_on_grid(self) -> bool:
        sites = self.layout.sites_at(self.layout.outcome_stage)
        return all(self.agreement.readiness[site].events_on_grid for site in sites)


@dataclass(frozen=True, eq=False)
class _Fitted:
    local: LocalModels
    shared: SharedModels
    nested_losses: tuple[Diagnostic, ...]
    point: PointEstimates


def full_protocol(phases: Phases, job: Job) -> Running[Findings]:
    agreement = yield from phases.run("handshake", handshake, job, phases.lost, schedule)
    fitted = yield from _fit_and_estimate(phases, job, agreement)
    local, shared, point = fitted.local, fitted.shared, fitted.point
    inference = yield from phases.run(
        "variance",
        estimate_variance,
        agreement.setup,
        local.layout,
        shared.common,
        point.solutions,
        job.study.effects,
    )
    estimates = _asked_for(job, inference.estimates)
    agreement = replace(agreement, roles=local.roles)
    if job.study.analysis.bootstrap:
        estimates = yield from bootstrap(phases.federation, job, agreement, _full_draw, estimates)
    subgroups = tuple(_asked_for(job, each) for each in inference.subgroups)
    events = _by_event(job, Inference(estimates, subgroups, inference.sensitivity))
    rows = (*local.diagnostics, *shared.diagnostics, *fitted.nested_losses, *point.diagnostics)
    return Findings(agreement, local.layout, tuple(events), rows)


def _asked_for(job: Job, estimates: dict[str, JointEstimate]) -> dict[str, JointEstimate]:
    return {name: each for name, each in estimates.items() if name in job.study.analysis.estimators}


def _by_event(job: Job, inference: Inference) -> Iterator[EventEstimates]:
    whole_and_subgroups = [inference.estimates, *inference.subgroups]
    if job.study.scale == "risk":
        whole_and_subgroups = [{k: v.as_risk() for k, v in x.items()} for x in whole_and_subgroups]
    for prefix in ("", COMPETING) if job.study.has_competing_event else ("",):
        whole, *subgroups = (
            {name: joint.of_event(competing=bool(prefix)) for name, joint in estimates.items()}
            for estimates in whole_and_subgroups
        )
        bounds = {x: inference.sensitivity.get(prefix + x) for x in job.study.effects}
        sensitivity = {effect: bound for effect, bound in bounds.items() if bound}
        yield EventEstimates(prefix, whole, tuple(subgroups), sensitivity)


def _fit_and_estimate(phases: Phases, job: Job, agreement: Agreement) -> Running[_Fitted]:
    study, setup = job.study, agreement.setup
    local = yield from phases.run("local models", fit_local_models, agreement, study.analysis)
    shared = yield from phases.run(
        "shared models", fit_shared_models, agreement, local, job.make_optimizer(), study.federation
    )
    if setup.chain.has_visits:
        nested_losses = yield from phases.run("hand-off", work_back, setup, local.layout)
    else:
        nested_losses = yield from phases.run("hand-off", hand_off, setup, local.layout)
        yield from phases.run("targeting", fluctuate_regressions, setup, local.layout)
    point = yield from phases.run("estimates", estimate, setup, local.layout)
    return _Fitted(local, shared, nested_losses, point)


def one_shot_protocol(phases: Phases, job: Job) -> Running[Findings]:
    agreement = yield from phases.run("handshake", handshake, job, phases.lost, schedule)
    layout = lay_out(agreement, agreement.roles, job.study.analysis)
    warn_of_thin_support(agreement, layout, phases.federation.warn)
    estimates = yield from phases.run("one shot", ask_once, layout)
    if job.study.analysis.bootstrap:
        estimates = yield from bootstrap(
            phases.federation, job, agreement, _one_shot_draw, estimates
        )
    return Findings(agreement, layout, tuple(_by_event(job, Inference(estimates, (), {}))))


def private_protocol(phases: Phases, job: Job) -> Running[Findings]:
    limit, study = job.study.federation.max_rounds, job.study
    if limit is not None and limit < _PRIVATE_ROUNDS:
        raise InputError(
            f"`federation.max_rounds` is {limit}, but the smallest budget that works for a private "
            f"analysis is {_PRIVATE_ROUNDS}. Raise it."
        )
    agreed = yield from phases.run("handshake", take_census, job)
    layout = lay_out(agreed.agreement, agreed.agreement.roles, study.analysis)
    fitted = yield from phases.run("private models", fit_privately, agreed)
    joint, noise = yield from phases.run(
        "estimates", estimate_privately, fitted, layout, study.effects
    )
    events = _by_event(job, Inference({OneStep.name: joint}, (), {}))
    return Findings(agreed.agreement, layout, tuple(events), noise)


_PRIVATE_ROUNDS = 4 + len(NEWTON_SHARES)
PROTOCOLS = {"full": full_protocol, "oneshot": one_shot_protocol}


def schedule(
    job: Job, setup: Setup, pooled: Collection[str], with_pool: Collection[str]
) -> list[type[Step]]:
    """The steps after the handshake, in order, for the budget of rounds."""
    if job.study.federation.protocol == "oneshot":
        return ONE_SHOT_STEPS
    borrow = job.study.analysis.borrow
    if setup.chain.has_visits:
        backwards = visit_steps(setup, with_pool)
    else:
        backwards = [*handoff_steps(setup), *targeting_steps(setup, with_pool)]
    return [
        *local_model_steps(setup, pooled, borrow),
        *shared_model_steps(setup, with_pool, borrow),
        *backwards,
        *ESTIMATION_STEPS,
        *VARIANCE_STEPS,
    ]


def _full_draw(federation: Federation, job: Job, agreement: Agreement) -> dict[str, FloatArray]:
    fitted = finish(_fit_and_estimate(Phases(federation, as_one=True), job, agreement))
    for exclusion in fitted.local.roles.left_out:
        raise InputError(f"Site {exclusion.site}: {exclusion.reason}.")
    splits: dict[str, list[FloatArray]] = {}
    for key, solution in fitted.point.solutions.items():
        splits.setdefault(key.estimator, []).append(fitted.local.layout.vector(solution.theta))
    return {name: np.mean(each, axis=0) for name, each in splits.items()}


def _one_shot_draw(federation: Federation, job: Job, agreement: Agreement) -> dict[str, FloatArray]:
    layout = lay_out(agreement, agreement.roles, job.study.analysis)
    return {OneShot.name: layout.vector(solve_once(federation, layout).solution.theta)}
