"""What a study can lead to: which steps, and how many rounds."""

from collections.abc import Collection
from dataclasses import replace
from math import inf
from typing import NamedTuple

from estimators.formulas import targeting
from estimators.learners import glm
from fedsim.kernel.steps import Step
from fedsim.protocols.full.backward_pass.steps.fluctuate import SumFluctuations
from fedsim.protocols.full.local_models.steps import TryLocally
from fedsim.protocols.full.protocol import full_schedule
from fedsim.protocols.full.shared_models.steps.fit_jointly import FitJointly
from fedsim.protocols.full.trial.steps import TryJointly
from fedsim.protocols.handshake.agreement import setup_of
from fedsim.protocols.handshake.steps.count_rows import CountRows
from fedsim.protocols.job import Job
from fedsim.protocols.oneshot.protocol import one_shot_schedule
from fedsim.protocols.private.protocol import PRIVATE_ROUNDS
from fedsim.protocols.private.steps.releases import ReadHeader
from fedsim.run.assembly import import_steps

_HANDSHAKE_ROUNDS = 2
_ATTEMPTS = 3  # an analysis begins again if a site is lost, too small, or without its keys
_USUAL_ITERATIONS = 5  # of Newton's method


class Rounds(NamedTuple):
    usual: int
    most: int


def steps_of(job: Job) -> list[type]:
    """Those of its protocol, but for the ones that only `check` asks."""
    import_steps()
    if job.protocol:
        return [ReadHeader if job.study.privacy.epsilon else CountRows]
    if job.study.privacy.epsilon:
        packages = ["private"]
    else:
        packages = ["handshake", "crude", job.study.federation.protocol_name]
    homes = tuple(f"fedsim.protocols.{package}." for package in packages)
    steps = (step for step in Step.__subclasses__() if step.__module__.startswith(homes))
    return [step for step in steps if step not in (TryLocally, TryJointly)]


def rounds_of(job: Job) -> Rounds:
    """Over one run, with its bootstrap."""
    study = job.study
    limit = study.federation.max_rounds
    if job.protocol:
        return Rounds(limit or 0, limit or 0)
    if study.privacy.epsilon:
        return Rounds(PRIVATE_ROUNDS, limit or _ATTEMPTS * PRIVATE_ROUNDS)
    is_newton = study.federation.optimizer == "newton"
    iterations = min(study.federation.max_iterations, glm.MOST_STEPS if is_newton else inf)
    pooled = [role for role in study.suppliers if study.pools(role)]
    usual_fit = _USUAL_ITERATIONS if is_newton else iterations
    usual = _count(_schedule(job, pooled, pooled), usual_fit, _USUAL_ITERATIONS)
    most = _count(_schedule(job, [], study.suppliers), iterations, targeting.MOST_STEPS)
    analyses = 1 + study.analysis.bootstrap
    usual, most = (int(_HANDSHAKE_ROUNDS + each) * analyses for each in (usual, most))
    return Rounds(min(usual, limit or usual), limit or _ATTEMPTS * most)


def _count(steps: list[type[Step]], of_fit: float, of_fluctuation: int) -> float:
    """Rounds, given how many each of the two steps that iterate takes."""
    rounds = {FitJointly: of_fit, SumFluctuations: of_fluctuation}
    return sum(rounds.get(step, 1) for step in steps)


def _schedule(job: Job, pooled: Collection[str], with_pool: Collection[str]) -> list[type[Step]]:
    """For a mediator that is not binary, which takes the most rounds."""
    study = job.study
    plain = study.model_copy(
        update={"analysis": study.analysis.model_copy(update={"subgroups": []})}
    )
    learners = {kind: each for kind, each in job.learners.items() if kind != "mediator"}
    job = replace(job, study=plain, learners=learners)
    schedule = one_shot_schedule if study.federation.protocol == "oneshot" else full_schedule
    return schedule(job, setup_of(job, (), 0, {}), pooled, with_pool)
