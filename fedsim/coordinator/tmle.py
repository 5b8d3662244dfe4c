"""TMLE's targeting: the hazard first, then each earlier regression."""

from functools import partial

import numpy as np

from estimators.arrays import FloatArray
from estimators.targeting import MOST_STEPS, reaching, solve
from fedsim.coordinator.budget import allowance, spend
from fedsim.coordinator.handoff import regress
from fedsim.coordinator.run import Run
from fedsim.protocol.messages import Fluctuate, Target


def target(run: Run) -> None:
    board, chain = run.board, run.board.chain
    numbers = [number for number, _, estimator in board.estimators() if estimator == "tmle"]
    for stage in reversed(range(len(chain.stages)) if numbers else ()):
        if stage < chain.outcome_stage and board.regressing("refit"):
            regress(run, "refit", stage)
        by_interval = (board.setup.intervals,) * (stage == chain.outcome_stage)
        epsilon = np.zeros(
            (len(numbers), len(chain.thetas), *chain.shape, len(chain.horizons), *by_interval)
        )
        (_in_pool if run.is_pooled(stage) else _at_sites)(run, stage, numbers, epsilon)
        for number, values in zip(numbers, epsilon, strict=True):
            run.channel.post((number, "epsilon", stage), values, to=run.sources if stage else None)


def _at_sites(run: Run, stage: int, numbers: list[int], epsilon: FloatArray) -> None:
    plan = run.board.plan
    for site, reply in run.broadcast(Target(stage), plan.sites_at(stage)).items():
        own = plan.chain.select(stage, plan.places(site)[stage])
        for (_, number, theta), statistic in reply.statistics.items():
            epsilon[numbers.index(number), theta][own] = statistic.values


def _in_pool(run: Run, stage: int, numbers: list[int], epsilon: FloatArray) -> None:
    """Solve each fluctuation from the pool's sums; the hazard's go backwards in time."""
    chain = run.board.chain
    earlier = sum(map(run.is_pooled, range(stage)))
    intervals = range(chain.horizons[-1])[::-1] if stage == chain.outcome_stage else [None]
    for interval in intervals:
        part = (
            epsilon
            if interval is None
            else epsilon[..., reaching(chain.horizons, interval), interval]
        )
        before, most = run.channel.rounds, allowance(run, MOST_STEPS, 1 + earlier + (interval or 0))
        sums = partial(
            _pool_sums,
            run,
            Fluctuate(stage, interval, dict(zip(numbers, epsilon, strict=True))),
            part,
        )
        part[...], solved = solve(sums, part.shape, most)
        spend(run, run.channel.rounds - before)
        if not solved.all():
            run.remark(
                "A pooled TMLE fluctuation did not converge in the rounds allowed. Allow more."
            )


def _pool_sums(run: Run, request: Fluctuate, part: FloatArray, trial: FloatArray) -> FloatArray:
    part[...] = trial  # a view of the request's ε
    numbers, total = list(request.epsilon), np.zeros((4, *part.shape))
    for reply in run.broadcast(request, run.board.plan.sites_at(request.stage)).values():
        for (_, number, theta), statistic in reply.statistics.items():
            total[:, numbers.index(number), theta] += statistic.values
    return total
