"""The hand-off and the targeting of a chain with visits, in one pass from its end to its start.

Sites that serve alone fit and fluctuate a whole leg in one round, so a visit adds two.
"""

from collections.abc import Collection

from estimators.layout import Layout
from fedsim.kernel.federation import Federation
from fedsim.kernel.steps import Step
from fedsim.mediation.diagnostics import Diagnostic
from fedsim.mediation.facts import Setup
from fedsim.mediation.phases.handoff import nested_losses, regress, regresses
from fedsim.mediation.phases.targeting import fluctuate, is_targeted
from fedsim.mediation.steps.fluctuate import SumFluctuations
from fedsim.mediation.steps.regress import Regress
from fedsim.mediation.steps.work_back import WorkBack


def _legs(setup: Setup) -> list[tuple[int, ...]]:
    """Those with any work to do. Both they and their stages run backwards."""
    legs = [leg[::-1] for leg in reversed(setup.chain.legs)]
    return [leg for leg in legs if is_targeted(setup) or any(regresses(setup, j) for j in leg)]


def visit_steps(setup: Setup, with_pool: Collection[str]) -> list[type[Step]]:
    steps: list[type[Step]] = []
    for leg in _legs(setup):
        if setup.suppliers[leg[0]] not in with_pool:
            steps.append(WorkBack)
            continue
        for stage in leg:
            steps += [Regress] if regresses(setup, stage) else []
            steps += [SumFluctuations] if is_targeted(setup) else []
    return steps


def work_back(federation: Federation, setup: Setup, layout: Layout) -> tuple[Diagnostic, ...]:
    losses: list[Diagnostic] = []
    for leg in _legs(setup):
        work = _with_pool if layout.pools(leg[0]) else _in_one_round
        losses += work(federation, setup, layout, leg)
    return tuple(losses)


def _in_one_round(
    federation: Federation, setup: Setup, layout: Layout, leg: tuple[int, ...]
) -> list[Diagnostic]:
    replies = federation.ask(WorkBack(leg), layout.sites_at(leg[0]))
    for model in replies.keys(WorkBack.models):
        replies.relay(WorkBack.models, model, to=[model.unit, *layout.sites_before(model.stage)])
    for key in replies.keys(WorkBack.epsilon):
        replies.relay(WorkBack.epsilon, key, to=[key.unit, *layout.sites_before(key.stage)])
    return [row for stage in leg for row in nested_losses(setup, stage, replies)]


def _with_pool(
    federation: Federation, setup: Setup, layout: Layout, leg: tuple[int, ...]
) -> list[Diagnostic]:
    losses: list[Diagnostic] = []
    for stage in leg:
        if regresses(setup, stage):
            replies = regress(federation, setup, layout, Regress(stage, refit=False))
            losses += nested_losses(setup, stage, replies)
        if is_targeted(setup):
            fluctuate(federation, setup, layout, stage)
    return losses
