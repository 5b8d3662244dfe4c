"""The hand-off and the targeting, in one pass from the end of the chain to its start.

At each stage, b is regressed on the next stage's predictions and then fluctuated. Algorithm 2 also
refits it in between. Sites that serve alone need nothing from each other within a leg, so they can
do all of it in one round.
"""

from collections.abc import Collection

from estimators.estimand.layout import Layout
from fedsim.intake.setup import Setup
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.steps import Step, Steps
from fedsim.protocols.diagnostics import Diagnostic
from fedsim.protocols.full.backward_pass.regressions import (
    nested_losses,
    regress,
    regressing_sites,
    relay_regressions,
)
from fedsim.protocols.full.backward_pass.steps.fluctuate import (
    SolveFluctuations,
    SumFluctuations,
    by_interval,
)
from fedsim.protocols.full.backward_pass.steps.regress import Regress
from fedsim.protocols.full.backward_pass.targeting import fluctuate, relay_fluctuations

Leg = tuple[Regress | SolveFluctuations, ...]
"""The steps of a run of stages that have one supplier, in the order in which they are taken."""


def work_back(federation: Federation, setup: Setup, layout: Layout) -> tuple[Diagnostic, ...]:
    """Gives the losses of the regressions."""
    losses: list[Diagnostic] = []
    for leg in _legs(setup):
        if setup.merges_rounds and not layout.pools(leg[0].stage):
            losses += _in_one_round(federation, setup, layout, leg)
        else:
            losses += _step_by_step(federation, setup, layout, leg)
    return tuple(losses)


def backward_rounds(setup: Setup, with_pool: Collection[str]) -> list[type[Step]]:
    """For the budget: one step that stands for each round."""
    rounds: list[type[Step]] = []
    for leg in _legs(setup):
        if setup.suppliers[leg[0].stage] not in with_pool:
            rounds += map(type, leg[:1] if setup.merges_rounds else leg)
            continue
        for step in leg:
            if isinstance(step, Regress):
                rounds.append(Regress)
            else:
                fluctuations = setup.intervals if by_interval(setup, step.stage) else 1
                rounds += [SumFluctuations] * fluctuations
    return rounds


def _legs(setup: Setup) -> list[Leg]:
    """Those with any work to do, from the last to the first."""
    legs = []
    for stages in reversed(setup.chain.legs):
        steps: list[Regress | SolveFluctuations] = []
        for stage in reversed(stages):
            for refit in (False, True):
                if any(spec.regresses(stage, refit) for spec in setup.specs):
                    steps.append(Regress(stage, refit))
            if any(spec.targeted for spec in setup.specs):
                steps.append(SolveFluctuations(stage))
        if steps:
            legs.append(tuple(steps))
    return legs


def _in_one_round(
    federation: Federation, setup: Setup, layout: Layout, leg: Leg
) -> list[Diagnostic]:
    regressions = [step for step in leg if isinstance(step, Regress)]
    requests: dict[str, Step | Steps] = dict.fromkeys(layout.sites_at(leg[0].stage), leg)
    for step in regressions:
        for site in regressing_sites(step, setup, layout):
            requests.setdefault(site, step)
    replies = federation.ask_each(requests)
    relay_regressions(replies, layout)
    relay_fluctuations(replies, layout)
    return [row for step in regressions for row in nested_losses(setup, step.stage, replies)]


def _step_by_step(
    federation: Federation, setup: Setup, layout: Layout, leg: Leg
) -> list[Diagnostic]:
    losses: list[Diagnostic] = []
    for step in leg:
        if isinstance(step, Regress):
            replies = regress(federation, setup, layout, step)
            losses += nested_losses(setup, step.stage, replies)
        else:
            fluctuate(federation, setup, layout, step.stage)
    return losses
