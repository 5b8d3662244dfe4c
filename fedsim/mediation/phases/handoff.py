"""The hand-off: each stage regresses the next stage's predictions, and passes b on."""

from collections.abc import Iterator, Mapping

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import history
from estimators.covariance import unpack
from estimators.fitted import ImpliedWeightsKey
from estimators.layout import Layout, Unit
from estimators.methods.gformula import implied_weights
from estimators.nuisance import Nuisance
from estimators.regressions import moment_learner, nested_survival, nested_terms
from estimators.specification import Specification
from fedsim.errors import InputError
from fedsim.kernel.federation import Federation
from fedsim.kernel.replies import Replies
from fedsim.kernel.steps import Step, Summed
from fedsim.mediation.diagnostics import Diagnostic, loss_rows
from fedsim.mediation.facts import Setup
from fedsim.mediation.steps.regress import DesignKey, Regress


def handoff_steps(setup: Setup) -> list[type[Step]]:
    regresses = any(spec.regresses(refit=False) for spec in setup.specs)
    return [Regress for _ in setup.suppliers[:-1] if regresses]


def hand_off(federation: Federation, setup: Setup, layout: Layout) -> tuple[Diagnostic, ...]:
    stages = reversed(range(len(handoff_steps(setup))))
    rounds = {j: regress(federation, setup, layout, Regress(j, refit=False)) for j in stages}
    for spec in setup.specs:
        if spec.implies_weights:
            _publish_implied_weights(federation, layout, spec, rounds)
    return tuple(row for j, replies in rounds.items() for row in _losses(setup, j, replies))


def regress(federation: Federation, setup: Setup, layout: Layout, step: Regress) -> Replies:
    """One round of regressions. Only earlier stages and the target need the results."""
    stage, specs = step.stage, step.specs(setup)
    with_target = stage == 0 and not step.refit and any(spec.implies_weights for spec in specs)
    replies = federation.ask(step, layout.sites_at(stage) + [layout.target] * with_target)
    earlier = [s for j in range(stage) for s in layout.sites_at(j)] if stage else [layout.target]
    for key in replies.keys(Regress.models):
        replies.relay(Regress.models, key, to=[key.unit, *earlier])
    for spec in specs:
        for unit in layout.units(stage):
            learner = moment_learner(spec, unit)
            if learner is None:
                continue
            terms, columns = nested_terms(spec, layout, stage, unit), history(layout.columns, stage)
            for key, arm in step.regressions(spec, layout, unit).items():
                gram = unpack(_moment(replies, Regress.gram, spec, unit, arm))
                b = nested_survival(learner, terms, columns, gram, replies.sum(Regress.cross, key))
                origin = None if unit.is_pool else unit.name
                federation.publish((b,), key, to=[*unit.sites, *earlier], origin=origin)
    return replies


def _moment(
    replies: Replies, output: Summed[DesignKey], spec: Specification, unit: Unit, arm: int
) -> FloatArray:
    key = DesignKey(spec.number, unit.name, arm)
    if not replies.patients(output, key):
        raise InputError(
            f"No site of {unit.name} has enough patients in an arm to regress on every covariate. "
            "Use fewer covariates."
        )
    return replies.sum(output, key)


def _losses(setup: Setup, stage: int, replies: Replies) -> Iterator[Diagnostic]:
    """Each site's loss for each specification, averaged over its regressions."""
    for site, losses in replies.gather_all(Regress.losses).items():
        for spec in setup.specs:
            own = {key: loss for key, loss in losses.items() if key.regression.spec == spec.number}
            if own:
                mean, held_out = float(np.mean(list(own.values()))), next(iter(own)).held_out
                yield from loss_rows(spec, Nuisance("nested", stage), site, mean, held_out)


def _publish_implied_weights(
    federation: Federation, layout: Layout, spec: Specification, rounds: Mapping[int, Replies]
) -> None:
    def moments(output: Summed[DesignKey], stage: int) -> list[list[FloatArray]]:
        return [
            [
                _moment(rounds[stage], output, spec, unit, each.arms[stage])
                for unit in layout.units(stage)
            ]
            for each in layout.estimands
        ]

    stages = range(layout.outcome_stage)
    grams = [
        np.array([list(map(unpack, each)) for each in moments(Regress.gram, j)]) for j in stages
    ]
    carries = [np.array(moments(Regress.carry, stage)) for stage in stages[:-1]]
    target_mean = rounds[0].gather(Regress.target_mean, spec.number)[layout.target]
    for stage, coefficients in enumerate(implied_weights(layout, target_mean, grams, carries)):
        federation.publish(
            coefficients, ImpliedWeightsKey(spec.number, stage), layout.sites_at(stage)
        )
