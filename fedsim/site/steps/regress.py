"""The hand-off: regress a later stage's predictions on this site's history, to get b."""

from dataclasses import replace

import numpy as np

from estimators.arrays import FloatArray
from estimators.evaluation import Evaluation
from estimators.models.base import Model
from estimators.models.basis import Term, design
from fedsim.protocol.messages import Regress, Statistic, Summaries
from fedsim.site.session import Group, Session
from fedsim.site.steps.local_fit import learner_at_site, remark


def regress(request: Regress, session: Session) -> Summaries:
    reply, board, stage = Summaries(), session.board, request.stage
    for number, recipe in board.regressing(request.kind):
        if session.is_target:
            if "gformula" in recipe.estimators:
                reply.statistics["mean", number] = _target_mean(session, number)
            continue
        unit = board.plan.unit(session.site, stage)
        for arms, theta in board.regression_arms(request.kind, stage).items():
            group = session.group(stage, board.chain.arms[theta][stage])
            if board.nested_learner(recipe, unit) is None:
                models = _fit(request, session, number, theta, group, reply)
                reply.models[number, request.kind, stage, unit, arms] = models
            elif len(group.rows):
                _add_moments(request, session, number, theta, group, arms, reply)
    return reply


def shown_design(session: Session, terms: tuple[Term, ...], stage: int, group: Group) -> FloatArray:
    """The design matrix of b, with what the rows cannot support set to zero.

    A site alone drops such terms. In a pool the terms are everyone's, so it drops the rows that
    have them instead, which leaves the regression valid.
    """
    training = session.training(group.rows, stage)
    matrix = design(terms, training.x)
    if not session.board.plan.is_pool(session.board.plan.unit(session.site, stage)):
        return matrix * training.permitted(matrix)[:, None]
    keep = np.ones(len(group.rows), dtype=bool)
    while (
        barred := matrix[~training.take(keep).permitted(matrix[:, keep])].any(axis=0) & keep
    ).any():
        keep &= ~barred
    return matrix * keep


def _target_mean(session: Session, number: int) -> Statistic:
    board = session.board
    terms = board.nested_terms(board.setup.recipes[number], 0, board.chain.stages[0][0])
    return Statistic(design(terms, session.cohort.x).mean(axis=1), session.patients)


def _outcomes(request: Regress, evaluation: Evaluation) -> FloatArray:
    predict = evaluation.regression if request.kind == "nested" else evaluation.targeted
    return predict(request.stage + 1).reshape(-1, len(evaluation.rows))


def _fit(
    request: Regress, session: Session, number: int, theta: int, group: Group, reply: Summaries
) -> tuple[Model, ...]:
    recipe, stage = session.board.setup.recipes[number], request.stage
    learner, folds = learner_at_site(session, recipe, "nested")
    models = []
    for fold in range(folds):
        if folds > 1:
            evaluation = session.evaluate_as_fold(number, theta, stage, group, fold)
        else:
            evaluation = session.evaluate(number, theta, stage, group)
        training = session.training(evaluation.rows, stage, _outcomes(request, evaluation))
        fit = learner.fit(replace(training, seed=session.seed("nested", stage, recipe.split, fold)))
        remark(fit, "nested", reply.notes.append)
        models.append(fit.model)
    if request.kind == "nested":
        evaluation = session.evaluate(number, theta, stage, group)
        fitted = evaluation.predictor.out_of_fold(models, stage, lambda model, x: model.predict(x))
        loss = np.array(np.mean((fitted - _outcomes(request, evaluation)) ** 2))
        reply.statistics["loss", number, theta, folds > 1] = Statistic(loss, group.patients)
    return tuple(models)


def _add_moments(
    request: Regress,
    session: Session,
    number: int,
    theta: int,
    group: Group,
    arms: tuple[int, ...],
    reply: Summaries,
) -> None:
    board, stage = session.board, request.stage
    recipe, arm = board.setup.recipes[number], board.chain.arms[theta][stage]
    terms = board.nested_terms(recipe, stage, board.plan.unit(session.site, stage))
    matrix = shown_design(session, terms, stage, group)
    if not np.array_equal(matrix, design(terms, group.rows.x)):
        reply.notes.append(
            "its nested model leaves out terms or rows that too few patients support"
        )
    if not matrix.any():
        return
    outcomes = _outcomes(request, session.evaluate(number, theta, stage, group))
    values = {
        ("gram", number, arm): matrix @ matrix.T,
        ("cross", number, arms): outcomes @ matrix.T,
    }
    if "gformula" in recipe.estimators and stage + 1 < board.chain.outcome_stage:
        later = board.nested_terms(recipe, stage + 1, board.chain.stages[stage + 1][0])
        values["carry", number, arm] = matrix @ design(later, group.rows.x).T
    patients = len(np.unique(group.rows.patient[matrix[0] > 0]))
    reply.statistics.update({key: Statistic(value, patients) for key, value in values.items()})
