"""TMLE's fluctuations of one stage, by sites alone and across a pool."""

from collections.abc import Mapping

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.layout import Layout, Unit
from estimators.formulas.targeting import MOST_STEPS, FluctuationSums, reaching, solve
from estimators.nuisances.fitted import FluctuationKey
from fedsim.intake.setup import Setup
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.steps import Step
from fedsim.protocols.full.backward_pass.steps.fluctuate import (
    SolveFluctuations,
    SumFluctuations,
    by_interval,
    epsilon_shape,
    fluctuation_keys,
)


def fluctuate(federation: Federation, setup: Setup, layout: Layout, stage: int) -> None:
    targeting = _StageTargeting(federation, layout, stage)
    pools = layout.pools(stage)
    for pool in pools:
        for key, epsilon in _solve_in_pool(targeting, setup, pool).items():
            federation.publish(epsilon, key, to=[*pool.sites, *targeting.earlier])
    if not pools:
        targeting.ask({})


def relay_fluctuations(replies: Replies, layout: Layout) -> None:
    for key in replies.keys(SolveFluctuations.epsilon):
        receivers = [key.unit, *layout.sites_before(key.stage)]
        replies.relay(SolveFluctuations.epsilon, key, to=receivers)


class _StageTargeting:
    """Sites that serve alone solve their own fluctuations in the first round of any pool's."""

    def __init__(self, federation: Federation, layout: Layout, stage: int) -> None:
        self.federation = federation
        self.layout = layout
        self.stage = stage
        self.earlier = layout.sites_before(stage)
        self._alone = [unit.name for unit in layout.units(stage) if not unit.is_pool]

    def ask(self, of_pool: Mapping[str, Step]) -> Replies:
        alone = dict.fromkeys(self._alone, SolveFluctuations(self.stage))
        self._alone = []
        replies = self.federation.ask_each({**alone, **of_pool})
        relay_fluctuations(replies, self.layout)
        return replies


def _solve_in_pool(
    targeting: _StageTargeting, setup: Setup, pool: Unit
) -> dict[FluctuationKey, FloatArray]:
    """Solve each fluctuation from the pool's sums; those of Algorithm 2 go backwards in time."""
    federation = targeting.federation
    layout = targeting.layout
    stage = targeting.stage
    keys = fluctuation_keys(setup, layout, stage, pool)
    epsilon = np.zeros((len(keys), *epsilon_shape(setup, layout, stage)))
    by_key = dict(zip(keys, epsilon, strict=True))  # views, so each request has the latest ε

    def solve_part(part: FloatArray, interval: int | None) -> None:
        def sums(trial: FloatArray) -> FluctuationSums:
            part[...] = trial
            replies = targeting.ask(
                dict.fromkeys(pool.sites, SumFluctuations(stage, interval, by_key))
            )
            totals = np.zeros((len(FluctuationSums._fields), *part.shape))
            for key in replies.keys(SumFluctuations.sums):
                totals[:, keys.index(key)] = replies.sum(SumFluctuations.sums, key)
            return FluctuationSums(*totals)

        part[...], solved = solve(
            sums, part.shape, federation.allowance(SumFluctuations, MOST_STEPS)
        )
        if not solved.all():
            federation.warn(
                "A pooled TMLE fluctuation did not converge, so prefer the one-step estimator."
                + (" Or raise `federation.max_rounds`." if federation.budget.limit else ""),
                serious=True,
            )

    if not by_interval(setup, stage):
        solve_part(epsilon, None)
    else:
        for interval in reversed(range(setup.intervals)):
            solve_part(epsilon[..., reaching(layout.horizons, interval), interval], interval)
    return by_key
