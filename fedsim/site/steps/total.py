"""A site's sums towards every estimator, and how well its weights behave."""

import numpy as np

from estimators.arrays import FloatArray
from estimators.evaluation import SMALLEST_UNCENSORED, Evaluation
from estimators.influence import residual, target_term
from estimators.prediction import Key
from fedsim.protocol.messages import Statistic, Summaries, Total
from fedsim.site.session import Group, Session


def total(request: Total, session: Session) -> Summaries:
    if session.is_target:
        return _target_means(session)
    reply = Summaries()
    for number, recipe, estimator in session.board.estimators():
        stages = set(recipe.weighted_stages(estimator)) & session.places.keys()
        for stage in sorted(stages) if estimator != "gformula" else ():
            for group, evaluation in session.groups(number, stage):
                weight, theta = evaluation.weight(stage), evaluation.theta
                sums = np.empty((2, *evaluation.shape, len(evaluation.chain.horizons)))
                sums[0] = np.vecdot(weight, residual(estimator, evaluation, stage))
                sums[1] = weight.sum(axis=-1)
                found: dict[Key, FloatArray] = {("sums", number, estimator, stage, theta): sums}
                if not recipe.split and ("weights", number, stage, theta) not in reply.statistics:
                    found["weights", number, stage, theta] = _weights(session, evaluation, stage)
                    found["balance", number, stage, theta] = _balance(session, group, weight)
                reply.statistics.update({k: Statistic(v, group.patients) for k, v in found.items()})
    return reply


def _target_means(session: Session) -> Summaries:
    reply, chain = Summaries(), session.board.chain
    for number, recipe in enumerate(session.board.setup.recipes):
        shape = (len(chain.thetas), *chain.shape, len(chain.horizons))
        sums = {estimator: np.zeros(shape) for estimator in recipe.estimators}
        for _, evaluations in session.chunks(number):
            for estimator, by_theta in sums.items():
                for evaluation in evaluations:
                    by_theta[evaluation.theta] += target_term(estimator, evaluation).sum(axis=-1)
        for estimator, by_theta in sums.items():
            mean = by_theta / len(session.cohort)
            reply.statistics["plug_in", number, estimator] = Statistic(mean, session.patients)
    x = session.training(session.cohort, 0).x
    reply.statistics["moments",] = Statistic(
        np.array([x.mean(axis=1), x.std(axis=1)]), session.patients
    )
    return reply


def _weights(session: Session, evaluation: Evaluation, stage: int) -> FloatArray:
    """Σw, Σw², and the rows truncated, which are rounded up to `min_cell` if they are few."""
    weight = evaluation.weight(stage)
    result = np.zeros((3, *evaluation.shape, 1))
    result[0], result[1] = weight.sum(axis=-1), np.vecdot(weight, weight)
    if evaluation.recipe.truncate:
        clipped = weight < evaluation.untruncated_weight(stage)
        if stage == evaluation.outcome:
            floored = evaluation.uncensored() < SMALLEST_UNCENSORED
            reached = evaluation.rows.last > np.arange(floored.shape[-2])[:, None]
            clipped = clipped | (floored & reached).any(axis=-2, keepdims=True)
        count = clipped.sum(axis=-1)
        result[2] = np.where(count > 0, np.maximum(count, session.min_cell), 0)
    return result[..., 0]


def _balance(session: Session, group: Group, weight: FloatArray) -> FloatArray:
    """Sums of the covariates, plain and weighted; zero for a column that singles patients out."""
    training = session.training(group.rows, 0)
    x = training.x * np.array(
        [[not training.is_thin(row, session.min_cell)] for row in training.x]
    ).reshape(-1, 1)
    return np.array([x.sum(axis=1), x @ weight.reshape(-1, len(group.rows)).mean(axis=0)])
