"""TMLE's targeting: the hazard first, then each earlier regression."""

from collections.abc import Collection

import numpy as np

from estimators.arrays import FloatArray
from estimators.fitted import FluctuationKey
from estimators.layout import Layout, Unit
from estimators.targeting import MOST_STEPS, FluctuationSums, reaching, solve
from fedsim.kernel.federation import Federation
from fedsim.kernel.steps import Step
from fedsim.mediation.facts import Setup
from fedsim.mediation.phases.handoff import regress
from fedsim.mediation.steps.fluctuate import (
    SolveFluctuations,
    SumFluctuations,
    epsilon_shape,
    fluctuation_keys,
)
from fedsim.mediation.steps.regress import Regress


def _stages_to_target(setup: Setup) -> list[int]:
    targeted = any(spec.targeted for spec in setup.specs)
    return list(reversed(range(len(setup.suppliers)))) if targeted else []


def _refits(setup: Setup, stage: int) -> bool:
    return stage < len(setup.suppliers) - 1 and any(s.regresses(refit=True) for s in setup.specs)


def targeting_steps(setup: Setup, pooled: Collection[str]) -> list[type[Step]]:
    steps: list[type[Step]] = []
    for stage in _stages_to_target(setup):
        steps += [Regress] if _refits(setup, stage) else []
        if setup.suppliers[stage] not in pooled:
            steps.append(SolveFluctuations)
        else:
            steps += [SumFluctuations] * (
                setup.intervals if stage == len(setup.suppliers) - 1 else 1
            )
    return steps


def fluctuate_regressions(federation: Federation, setup: Setup, layout: Layout) -> None:
    for stage in _stages_to_target(setup):
        if _refits(setup, stage):
            regress(federation, setup, layout, Regress(stage, refit=True))
        audience = layout.sources if stage else [layout.target, *layout.sources]
        unit = layout.units(stage)[0]
        if unit.is_pool:
            for key, epsilon in _solve_in_pool(federation, setup, layout, stage, unit).items():
                federation.publish(epsilon, key, to=audience)
            continue
        replies = federation.ask(SolveFluctuations(stage), layout.sites_at(stage))
        for key in replies.keys(SolveFluctuations.epsilon):
            replies.relay(SolveFluctuations.epsilon, key, to=audience)


def _solve_in_pool(
    federation: Federation, setup: Setup, layout: Layout, stage: int, pool: Unit
) -> dict[FluctuationKey, FloatArray]:
    """Solve each fluctuation from the pool's sums; the hazard's go backwards in time."""
    keys = fluctuation_keys(setup, stage, pool)
    epsilon = np.zeros((len(keys), *epsilon_shape(layout, stage)))
    by_key = dict(zip(keys, epsilon, strict=True))  # views, so each request has the latest ε

    def solve_part(part: FloatArray, interval: int | None) -> None:
        def sums(trial: FloatArray) -> FluctuationSums:
            part[...] = trial
            replies = federation.ask(SumFluctuations(stage, interval, by_key), pool.sites)
            totals = np.zeros((len(FluctuationSums._fields), *part.shape))
            for key in replies.keys(SumFluctuations.sums):
                totals[:, keys.index(key)] = replies.sum(SumFluctuations.sums, key)
            return FluctuationSums(*totals)

        part[...], solved = solve(
            sums, part.shape, federation.allowance(SumFluctuations, MOST_STEPS)
        )
        if not solved.all():
            federation.warn(
                "A pooled TMLE fluctuation did not converge in the rounds allowed. Allow more.",
                serious=True,
            )

    if stage < layout.outcome_stage:
        solve_part(epsilon, None)
    else:
        for interval in reversed(range(setup.intervals)):
            solve_part(epsilon[..., reaching(layout.horizons, interval), interval], interval)
    return by_key
