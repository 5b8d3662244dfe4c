"""A site's one answer in the one-shot protocol."""

from dataclasses import replace
from itertools import compress

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from estimators.cache import Cache
from estimators.covariance import pack
from estimators.evaluation import Evaluation
from estimators.learners.base import CannotFitError
from estimators.models.basis import Term, design
from estimators.oneshot import bases, regress
from estimators.prediction import Predictor
from fedsim.protocol.messages import AnswerOnce, Statistic, Summaries
from fedsim.site.session import Group, Session
from fedsim.site.steps.local_fit import fit_nuisance


def answer_once(request: AnswerOnce, session: Session) -> Summaries:
    reply, rows = Summaries(), len(session.cohort)
    if request.target_mean is None:
        matrix = design(bases(session.board.chain)[0], session.cohort.x)
        centred = matrix - matrix.mean(axis=1, keepdims=True)
        values = {"mean": matrix.mean(axis=1), "covariance": centred @ centred.T / rows**2}
        patients = session.patients
    else:
        values, influence = {}, []
        if 0 in session.places:
            values["projection"], terms = _mediator_side(session, request.target_mean, reply)
            influence.append(terms.reshape(-1, rows))
        if 1 in session.places:
            values["slopes"], terms = _outcome_side(session, reply)
            influence.append(terms.reshape(-1, rows))
        values["gram"] = pack(np.vstack(influence) @ np.vstack(influence).T)
        patients = min(session.group(0, arm).patients for arm in (0, 1))
    reply.statistics.update({(name,): Statistic(value, patients) for name, value in values.items()})
    return reply


def _basis(
    session: Session, terms: tuple[Term, ...], group: Group, reply: Summaries
) -> tuple[FloatArray, BoolArray]:
    training = session.training(group.rows, 1)
    matrix = design(terms, training.x)
    permitted = training.permitted(matrix)
    if matrix[~permitted].any():
        reply.notes.append("its one-shot regression leaves out terms that too few patients support")
    return matrix, permitted


def _mediator_side(
    session: Session, target_mean: FloatArray, reply: Summaries
) -> tuple[FloatArray, FloatArray]:
    """The projection of φ on ψ, and each row's influence on the standardised mean of φ."""
    psi, phi = bases(session.board.chain)
    projection = np.zeros((2, len(phi), len(psi)))
    influence = np.zeros((2, len(phi), len(session.cohort)))
    shared = [index for index, term in enumerate(phi) if term in psi]
    for arm in (0, 1):
        group = session.group(0, arm)
        matrix, kept = _basis(session, psi, group, reply)
        coefficients, solver, residuals = regress(
            compress(psi, kept), matrix[kept], design(phi, group.rows.x)
        )
        projection[arm][:, kept] = coefficients
        projection[arm, shared] = np.eye(len(psi))[[psi.index(phi[index]) for index in shared]]
        residuals[shared] = 0.0
        influence[arm][:, group.places] = residuals * (target_mean[kept] @ solver)
    return projection, influence


def _outcome_side(session: Session, reply: Summaries) -> tuple[FloatArray, FloatArray]:
    """γ, and each row's influence on it."""
    setup, chain = session.board.setup, session.board.chain
    phi, scratch = bases(chain)[1], Summaries(notes=reply.notes)
    fitted = {
        (0, *nuisance, session.site): fit_nuisance(session, 0, nuisance, scratch)
        for nuisance, _ in setup.recipes[0].needs()
    }
    slopes = np.zeros((2, len(chain.horizons), len(phi)))
    influence = np.zeros((*slopes.shape, len(session.cohort)))
    mediators = sum(column.role == "mediator" for column in chain.columns)
    for arm, theta in {arms[1]: theta for theta, arms in enumerate(chain.arms)}.items():
        group, recipe = session.group(1, arm), replace(setup.recipes[0], density=False)
        predictor = Predictor(chain, recipe, 0, fitted, group.rows, Cache(2**26), arm)
        evaluation = Evaluation(predictor, theta, chain.select(1, session.places[1]))
        outcome = (evaluation.regression(1) + evaluation.hazard_residual())[0, 0]
        matrix, kept = _basis(session, phi, group, reply)
        if not kept[: 1 + mediators].all():
            raise CannotFitError("too few patients to show the effect of the mediator")
        slopes[arm][:, kept], solver, residuals = regress(
            compress(phi, kept), matrix[kept], outcome
        )
        for horizon, residual in enumerate(residuals):
            influence[arm, horizon][np.ix_(kept, group.places)] = solver * residual
    return slopes, influence
