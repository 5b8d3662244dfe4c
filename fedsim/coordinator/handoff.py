"""The hand-off: each stage regresses the next stage's predictions, and passes b on."""

import numpy as np

from estimators.arrays import FloatArray
from estimators.learners.glm import least_squares
from estimators.models.linear import Linear
from estimators.newton import invert_independent
from estimators.nuisance import history
from estimators.prediction import Key
from estimators.recipe import Recipe
from fedsim.coordinator.local_models import record_loss
from fedsim.coordinator.run import Run
from fedsim.errors import InputError
from fedsim.protocol.messages import Regress, Summaries

Moments = dict[Key, FloatArray]
"""Sums over a unit's sites, by (stage, unit, the statistic's own key)."""


def hand_off(run: Run) -> None:
    moments: Moments = {}
    if run.board.regressing("nested"):
        for stage in reversed(range(run.board.chain.outcome_stage)):
            moments |= regress(run, "nested", stage)
    for number, _, estimator in run.board.estimators():
        if estimator == "gformula":
            _post_implied_weights(run, number, moments)


def regress(run: Run, kind: str, stage: int) -> Moments:
    """One round of regressions. Only earlier stages and the target need the results."""
    board, plan, target = run.board, run.board.plan, run.job.target
    needs_mean = kind == "nested" and stage == 0 and "gformula" in run.study.analysis.estimators
    replies = run.broadcast(Regress(kind, stage), plan.sites_at(stage) + [target] * needs_mean)
    earlier = [site for j in range(stage) for site in plan.sites_at(j)] if stage else [target]
    moments: Moments = {}
    for site, reply in replies.items():
        unit = site if site == target else plan.unit(site, stage)
        for key, statistic in reply.statistics.items():
            moments[stage, unit, *key] = moments.get((stage, unit, *key), 0.0) + statistic.values
        for key, models in reply.models.items():
            run.channel.post(key, models, to=[site, *earlier], origin=site)
        _record_losses(run, stage, site, reply)
    for number, recipe in board.regressing(kind):
        for unit in board.chain.stages[stage]:
            origin = None if plan.is_pool(unit) else unit
            for arms, theta in (
                board.regression_arms(kind, stage).items()
                if board.nested_learner(recipe, unit)
                else ()
            ):
                arm = board.chain.arms[theta][stage]
                gram = moments.get((stage, unit, "gram", number, arm))
                if gram is None:
                    raise InputError(
                        f"No site of {unit} has enough patients in an arm to regress on every "
                        "covariate. Use fewer covariates."
                    )
                model = _solve(
                    run, recipe, stage, unit, gram, moments[stage, unit, "cross", number, arms]
                )
                key = (number, kind, stage, unit, arms)
                run.channel.post(key, (model,), to=[*plan.members[unit], *earlier], origin=origin)
    return moments


def _solve(
    run: Run, recipe: Recipe, stage: int, unit: str, gram: FloatArray, cross: FloatArray
) -> Linear:
    learner, terms = (
        run.board.nested_learner(recipe, unit),
        run.board.nested_terms(recipe, stage, unit),
    )
    assert learner is not None
    penalty, _ = learner.prior(terms, history(run.board.chain.columns, stage))
    return Linear(
        terms, least_squares(gram, cross, penalty), "identity", penalty, round(gram[0, 0])
    )


def _record_losses(run: Run, stage: int, site: str, reply: Summaries) -> None:
    losses: dict[tuple[int, bool], list[float]] = {}
    for key, statistic in reply.statistics.items():
        if key[0] == "loss":
            losses.setdefault((key[1], key[3]), []).append(float(statistic.values))
    for (number, held_out), values in losses.items():
        record_loss(run, number, ("nested", stage), site, float(np.mean(values)), held_out)


def _post_implied_weights(run: Run, number: int, moments: Moments) -> None:
    """The G-formula is linear in each stage's outcomes. Its weights there give its sandwich."""
    chain = run.board.chain
    mean = moments[0, run.job.target, "mean", number]
    wanted = np.broadcast_to(mean, (len(chain.arms), len(mean)))  # what the weights must reproduce
    for stage, units in enumerate(chain.stages[:-1]):

        def stacked(name: str, stage: int = stage, units: tuple[str, ...] = units) -> FloatArray:
            return np.array(
                [
                    [moments[stage, u, name, number, arms[stage]] for u in units]
                    for arms in chain.arms
                ]
            )

        inverses = np.array([list(map(invert_independent, grams)) for grams in stacked("gram")])
        weights = np.einsum("c...i,cuij->c...uj", wanted, inverses)
        later = tuple(range(stage + 2, len(chain.stages) + 1))
        sites = run.board.plan.sites_at(stage)
        run.channel.post((number, "implied", stage), np.expand_dims(weights, later), to=sites)
        if stage + 1 < chain.outcome_stage:
            wanted = np.einsum("c...ui,cuij->c...uj", weights, stacked("carry"))
