"""The one-shot protocol, from its handshake to its bootstrap."""

from collections.abc import Collection
from dataclasses import replace

from estimators.arrays import FloatArray
from estimators.methods.oneshot import OneShot
from fedsim.intake.setup import Setup
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.phases import Phases, Running
from fedsim.kernel.steps import Step
from fedsim.protocols.bootstrap import bootstrap
from fedsim.protocols.findings import Findings, split_by_event
from fedsim.protocols.handshake.agreement import Agreement, handshake
from fedsim.protocols.handshake.sources.support import warn_of_thin_support
from fedsim.protocols.handshake.sources.units import lay_out
from fedsim.protocols.job import Job
from fedsim.protocols.oneshot.phase import ask_once, solve_once
from fedsim.protocols.oneshot.steps import AnswerOnce, SummarizeTarget
from fedsim.protocols.outliers import warn_of_outlying_sources


def one_shot_protocol(phases: Phases, job: Job) -> Running[Findings]:
    agreement = yield from phases.run(
        "handshake", handshake, job, phases.setbacks, one_shot_schedule
    )
    layout = lay_out(agreement, agreement.roles, job.study.analysis)
    warn_of_thin_support(job.study, agreement, layout, phases.federation.warn)
    estimates, crude = yield from phases.run("one shot", ask_once, agreement, layout, job.study)
    if job.study.analysis.bootstrap:
        estimates = yield from bootstrap(phases.federation, job, agreement, _draw, estimates)
    events = split_by_event(job.study, estimates)
    warn_of_outlying_sources(events[0], layout, job.study, phases.federation.warn)
    return replace(Findings.after(agreement, layout, events), crude=crude)


def one_shot_schedule(
    job: Job, setup: Setup, pooled: Collection[str], with_pool: Collection[str]
) -> list[type[Step]]:
    return [SummarizeTarget, AnswerOnce]


def _draw(federation: Federation, job: Job, agreement: Agreement) -> dict[str, FloatArray]:
    layout = lay_out(agreement, agreement.roles, job.study.analysis)
    return {OneShot.name: layout.vector(solve_once(federation, layout, {}).solution.theta)}
