"""The hand-off: each stage regresses the next stage's predictions, and passes b on."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from estimators.estimand.layout import Layout, Unit
from estimators.formulas.nested import nested_survival
from estimators.methods.specification import Specification
from estimators.models.newton import invert_independent
from estimators.variance.covariance import unpack
from fedsim.errors import ThinSitesError
from fedsim.intake.setup import Setup
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.replies import Replies
from fedsim.protocols.diagnostics import Diagnostic, loss_rows
from fedsim.protocols.full.backward_pass.steps.regress import Regress


def regress(federation: Federation, setup: Setup, layout: Layout, step: Regress) -> Replies:
    """One round of regressions, which a pool solves from its sums."""
    replies = federation.ask(step, regressing_sites(step, setup, layout))
    relay_regressions(replies, layout)
    earlier = layout.sites_before(step.stage)
    for pool, spec in product(layout.pools(step.stage), step.specs(setup, layout)):
        _solve_in_pool(federation, replies, step, spec, layout, [*pool.sites, *earlier])
    return replies


def regressing_sites(step: Regress, setup: Setup, layout: Layout) -> list[str]:
    """A stage's own; and at the start of the chain the target, if weights follow from its mean."""
    sites = layout.sites_at(step.stage)
    return list(dict.fromkeys([*sites, *layout.targets])) if step.needs_target(setup) else sites


def relay_regressions(replies: Replies, layout: Layout) -> None:
    """Only earlier stages and the target need b.

    The G-formula's weights go the other way: from the target's mean on to later stages.
    """
    for key in replies.keys(Regress.models):
        replies.relay(Regress.models, key, to=[key.unit, *layout.sites_before(key.stage)])
    regressing = [site for stage in layout.stages[:-1] for site in layout.sites_at(stage)]
    for total in replies.keys(Regress.target_total):
        replies.relay(Regress.target_total, total, to=regressing)
    for carry in replies.keys(Regress.carry):
        replies.relay(Regress.carry, carry, to=layout.sites_at(carry.stage + 1))


def why_it_cannot_regress(pool: Unit) -> str:
    return f"no site of '{pool.name}' has enough patients in an arm to regress on every covariate"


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
            raise ThinSitesError.of(dict.fromkeys(pool.sites, why_it_cannot_regress(pool)))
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
                mean = float(np.mean(list(own.values())))
                held_out = next(iter(own)).held_out
                yield from loss_rows(spec, setup.chain[stage].model("nested"), site, mean, held_out)
