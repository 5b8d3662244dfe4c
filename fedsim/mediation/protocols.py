"""The two built-in protocols. `full_protocol` is Algorithm 3 of the paper."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand import COMPETING
from estimators.inference.estimate import JointEstimate
from estimators.layout import Layout
from estimators.methods.oneshot import OneShot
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
from fedsim.mediation.phases.shared_models import (
    SharedModels,
    fit_shared_models,
    shared_model_steps,
)
from fedsim.mediation.phases.support import warn_of_thin_support
from fedsim.mediation.phases.targeting import fluctuate_regressions, targeting_steps
from fedsim.mediation.phases.units import lay_out
from fedsim.mediation.phases.variance import VARIANCE_STEPS, estimate_variance
from fedsim.mediation.phases.visits import visit_steps, work_back


@dataclass(frozen=True, eq=False)
class Findings:
    """What a mediation analysis found, on the study's scale. `agreement` holds the final roles."""

    agreement: Agreement
    layout: Layout
    estimates: dict[str, JointEstimate]
    competing: dict[str, JointEstimate]  # empty without such an event
    diagnostics: tuple[Diagnostic, ...] = ()

    def by_event(self) -> Iterator[tuple[str, str, JointEstimate]]:
        """What comes before the names of an event's effects, each estimator, and its estimates."""
        for prefix, estimates in (("", self.estimates), (COMPETING, self.competing)):
            yield from ((prefix, name, joint) for name, joint in estimates.items())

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
    estimates = yield from phases.run(
        "variance",
        estimate_variance,
        agreement.setup,
        local.layout,
        shared.common,
        point.solutions,
    )
    estimates = {k: v for k, v in estimates.items() if k in job.study.analysis.estimators}
    agreement = replace(agreement, roles=local.roles)
    if job.study.analysis.bootstrap:
        estimates = yield from bootstrap(phases.federation, job, agreement, _full_draw, estimates)
    rows = (*local.diagnostics, *shared.diagnostics, *fitted.nested_losses, *point.diagnostics)
    return Findings(agreement, local.layout, *_by_event(job, estimates), rows)


def _by_event(
    job: Job, estimates: dict[str, JointEstimate]
) -> tuple[dict[str, JointEstimate], dict[str, JointEstimate]]:
    """Those of the event of interest, and of any competing one."""
    if job.study.scale == "risk":
        estimates = {name: joint.as_risk() for name, joint in estimates.items()}
    competing = estimates if job.study.has_competing_event else {}
    return (
        {name: joint.of_event(competing=False) for name, joint in estimates.items()},
        {name: joint.of_event(competing=True) for name, joint in competing.items()},
    )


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
    return Findings(agreement, layout, *_by_event(job, estimates))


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
