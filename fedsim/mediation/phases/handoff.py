"""The hand-off: each stage regresses the next stage's predictions, and passes b on."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from estimators.covariance import unpack
from estimators.layout import Layout
from estimators.newton import invert_independent
from estimators.regressions import nested_survival
from estimators.specification import Specification
from fedsim.errors import InputError
from fedsim.kernel.federation import Federation
from fedsim.kernel.replies import Replies
from fedsim.kernel.steps import Step
from fedsim.mediation.diagnostics import Diagnostic, loss_rows
from fedsim.mediation.facts import Setup
from fedsim.mediation.steps.regress import Regress


def regresses(setup: Setup, stage: int, refit: bool = False) -> bool:
    return any(spec.regresses(stage, refit) for spec in setup.specs)


def _stages(setup: Setup) -> list[int]:
    return [stage for stage in reversed(range(len(setup.chain))) if regresses(setup, stage)]


def handoff_steps(setup: Setup) -> list[type[Step]]:
    return [Regress for _ in _stages(setup)]


def hand_off(federation: Federation, setup: Setup, layout: Layout) -> tuple[Diagnostic, ...]:
    rounds = {
        j: regress(federation, setup, layout, Regress(j, refit=False)) for j in _stages(setup)
    }
    return tuple(row for j, replies in rounds.items() for row in nested_losses(setup, j, replies))


def regress(federation: Federation, setup: Setup, layout: Layout, step: Regress) -> Replies:
    """One round of regressions. Only earlier stages and the target need the results.

    The G-formula's weights go the other way: from the target's mean on to later stages.
    """
    stage, specs = step.stage, step.specs(setup, layout)
    with_target = stage == 0 and not step.refit and any(spec.implies_weights for spec in specs)
    replies = federation.ask(step, layout.sites_at(stage) + [layout.target] * with_target)
    earlier = layout.sites_before(stage)
    for key in replies.keys(Regress.models):
        replies.relay(Regress.models, key, to=[key.unit, *earlier])
    for mean in replies.keys(Regress.target_mean):
        regressing = [site for j in layout.stages[:-1] for site in layout.sites_at(j)]
        replies.relay(Regress.target_mean, mean, to=regressing)
    for carry in replies.keys(Regress.carry):
        replies.relay(Regress.carry, carry, to=layout.sites_at(stage + 1))
    for pool, spec in product(layout.pools(stage), specs):
        _solve_in_pool(federation, replies, step, spec, layout, [*pool.sites, *earlier])
    return replies


def _solve_in_pool(
    federation: Federation,
    replies: Replies,
    step: Regress,
    spec: Specification,
    layout: Layout,
    audience: list[str],
) -> None:
    (pool,) = layout.pools(step.stage)
    regressions = step.regressions(spec, layout, pool)
    for arm in sorted(set(regressions.values())):
        inverse_key = step.moment("inverse", spec, pool, arm)
        if not replies.patients(Regress.gram, inverse_key):
            raise InputError(
                f"No site of {pool.name} has enough patients in an arm to regress on every "
                "covariate. Use fewer covariates."
            )
        gram = unpack(replies.sum(Regress.gram, inverse_key))
        for key in (key for key, its_arm in regressions.items() if its_arm == arm):
            b = nested_survival(
                spec, layout, step.stage, pool, gram, replies.sum(Regress.cross, key)
            )
            federation.publish((b,), key, to=audience)
        if spec.implies_weights and not step.refit:
            federation.publish(invert_independent(gram), inverse_key, to=pool.sites)
        if step.carries(spec):
            carry_key = step.moment("carry", spec, pool, arm)
            carry = invert_independent(gram) @ replies.sum(Regress.carry_sums, carry_key)
            federation.publish(carry, carry_key, to=layout.sites_at(step.stage + 1))


def nested_losses(setup: Setup, stage: int, replies: Replies) -> Iterator[Diagnostic]:
    """Each site's loss for each specification, averaged over its regressions."""
    for site, losses in replies.gather_all(Regress.losses).items():
        for spec in setup.specs:
            own = {
                key: loss
                for key, loss in losses.items()
                if (key.regression.spec, key.regression.stage) == (spec.number, stage)
            }
            if own:
                mean, held_out = float(np.mean(list(own.values()))), next(iter(own)).held_out
                yield from loss_rows(spec, setup.chain[stage].model("nested"), site, mean, held_out)
