"""A site's part in fitting a model across sites."""

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.covariance import pack
from estimators.models.basis import design
from estimators.models.linear import Likelihood
from fedsim.protocol.board import Problem
from fedsim.protocol.messages import Descend, Differentiate, Statistic, Summaries
from fedsim.site.session import Session


def own_likelihood(session: Session, problem: Problem) -> tuple[Likelihood, IntArray, int]:
    """The site's share of a problem, the cohort row of each record, and the number of patients."""
    cohort, depth = session.cohort, problem.nuisance[1]
    if problem.pieces is None:
        rows = np.flatnonzero(cohort.observed >= depth)
        own = session.board.plan.site_classes[depth][session.site]
        outcome = np.zeros((problem.classes - 1, len(rows)))
        outcome[own - 1 : own] = 1.0  # the reference class has no line
        training = session.training(cohort.take(rows), depth, outcome)
    else:
        columns = session.board.setup.columns
        training, rows = problem.pieces.training(problem.piece, cohort, columns, session.min_cell)
    matrix = design(problem.terms, training.x)
    permitted = training.permitted(matrix)
    shown = matrix * permitted[:, None] if matrix[~permitted].any() else matrix
    return Likelihood(matrix, shown, training.y), rows, training.patients if permitted[0] else 0


def differentiate(request: Differentiate, session: Session) -> Summaries:
    reply = Summaries()
    for number, coefficients in request.coefficients.items():
        likelihood, patients = _share(session, number, reply)
        if patients:
            loss, gradient, chances = likelihood.at(coefficients)
            values = {"loss": np.array(loss), "gradient": gradient}
            values["hessian"] = pack(likelihood.information(chances))
            reply.statistics.update(
                {(k, number): Statistic(v, patients) for k, v in values.items()}
            )
    return reply


def descend(request: Descend, session: Session) -> Summaries:
    """The inner loop of Algorithm 1."""
    reply = Summaries()
    for number, start in request.coefficients.items():
        likelihood, patients = _share(session, number, reply)
        if not patients:
            continue
        loss, first, _ = likelihood.at(start)
        here: FloatArray = start
        for epoch in range(request.epochs):
            gradient = likelihood.at(here)[1] if epoch else first
            pull = request.ridge[number] * here + request.correction.get(number, 0.0)
            here = here - request.step * (gradient / patients + pull)
        values = {"loss": np.array(loss), "gradient": first, "update": here}
        reply.statistics.update({(k, number): Statistic(v, patients) for k, v in values.items()})
    return reply


def _share(session: Session, number: int, reply: Summaries) -> tuple[Likelihood, int]:
    problem = session.board.problem(number)
    if number not in session.shares:
        likelihood, _, patients = own_likelihood(session, problem)
        session.shares[number] = likelihood, patients
    likelihood, patients = session.shares[number]
    if likelihood.shown is not likelihood.design:
        reply.notes.append(
            f"from the shared {problem.nuisance[0]} model it withholds terms that too few patients "
            "support"
        )
    return likelihood, patients
