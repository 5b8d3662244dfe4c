"""A site's part of the variance: the Gram matrix of its rows' influence and scores."""

import numpy as np

from estimators.arrays import FloatArray
from estimators.covariance import pack
from estimators.evaluation import Evaluation
from estimators.influence import residual, target_term
from estimators.models.linear import Linear
from estimators.prediction import Key
from estimators.recipe import PARAMETRIC
from estimators.sandwich import derivatives, linear_pieces, parameter_count
from fedsim.protocol.board import Problem
from fedsim.protocol.messages import Spread, Statistic, Summaries
from fedsim.site.session import Group, Session
from fedsim.site.steps.regress import shown_design
from fedsim.site.steps.shared_fit import own_likelihood


def spread(request: Spread, session: Session) -> Summaries:
    reply, board = Summaries(), session.board
    scores: dict[Key, FloatArray] = {}
    for number, _, estimator in board.estimators():
        models = board.scored_models(number, estimator, session.site)
        for key in models:
            if key not in scores:
                scores[key], information = _scores(session, key)
                reply.statistics["information", key] = Statistic(
                    pack(information), session.patients
                )
        used = [scores[key] for key in models]
        if session.is_target:
            gram = _target_gram(request, session, number, estimator, used)
        else:
            terms = np.vstack([_direct_terms(request, session, number, estimator, reply), *used])
            gram = terms @ terms.T
        reply.statistics["gram", number, estimator] = Statistic(pack(gram), session.patients)
    return reply


def _scores(session: Session, key: Key) -> tuple[FloatArray, FloatArray]:
    """Each row's score (parameters, rows) for a parametric model, and the site's information."""
    model, nuisance = session.board.parametric_model(key), (key[1], key[2])
    count, rows = parameter_count(model), len(session.cohort)
    if isinstance(model, Linear):
        parts = [(Problem(nuisance, model.terms, len(model.coefficients) + 1), model, slice(count))]
    else:
        parts = [
            (Problem(nuisance, linear.terms, 2, model.pieces, piece), linear, place)
            for piece, linear, place in linear_pieces(model)
        ]
    scores, information = np.zeros((count, rows)), np.zeros((count, count))
    for problem, linear, place in parts if count else ():
        likelihood, origin, _ = own_likelihood(session, problem)
        chances = likelihood.at(linear.coefficients)[2]
        by_record = (likelihood.outcome - chances)[:, None] * likelihood.shown
        fitted = linear.coefficients.ravel() != 0
        lines = by_record.reshape(len(fitted), -1) * fitted[:, None]
        scores[place] = [np.bincount(origin, line, rows) for line in lines]
        information[place, place] = likelihood.information(chances) * np.outer(fitted, fitted)
    return scores, information


def _target_gram(
    request: Spread, session: Session, number: int, estimator: str, scores: list[FloatArray]
) -> FloatArray:
    from scipy.linalg.blas import dsyrk

    chain, recipe = session.board.chain, session.board.setup.recipes[number]
    direct = len(session.board.direct_cells(recipe, estimator, session.site))
    centre, scale = request.centring[number, estimator, None]
    size = direct + sum(map(len, scores))
    gram = np.zeros((size, size), order="F")
    for rows, evaluations in session.chunks(number):
        terms = np.empty((size, len(evaluations[0].rows)))
        for evaluation in evaluations if direct else ():
            theta, everyone = evaluation.theta, evaluation.selection
            influence = (target_term(estimator, evaluation) - centre[theta][..., None]) / scale
            terms[chain.cells(theta, everyone)] = chain.to_cells(influence, everyone)
        if scores:
            terms[direct:] = np.vstack([score[:, rows] for score in scores])
        gram = dsyrk(1.0, terms.T, beta=1.0, c=gram, trans=1, overwrite_c=True)
    return gram.T  # only the lower triangle is filled, which is all that is packed


def _direct_terms(
    request: Spread, session: Session, number: int, estimator: str, reply: Summaries
) -> FloatArray:
    """A source's influence (cells, rows). The derivatives of θ in the models go into `reply`."""
    board, chain = session.board, session.board.chain
    recipe = board.setup.recipes[number]
    cells = board.direct_cells(recipe, estimator, session.site)
    terms = np.zeros((len(cells), len(session.cohort)))
    for stage in sorted(set(recipe.weighted_stages(estimator)) & session.places.keys()):
        centre, scale = request.centring[number, estimator, stage]
        for group, evaluation in session.groups(number, stage):
            theta, own = evaluation.theta, evaluation.selection
            weight = _weight(session, number, estimator, evaluation, stage, group)
            weight = weight / scale[theta][..., None]
            values = residual(estimator, evaluation, stage)
            influence = weight * (values - centre[theta][..., None])
            lines = np.searchsorted(cells, chain.cells(theta, own))
            for line, reduced in zip(lines, chain.to_cells(influence, own), strict=True):
                terms[line][group.places] += reduced
            if estimator not in PARAMETRIC:
                continue
            if estimator == "gformula":
                values = evaluation.regression(stage + 1)
            found = derivatives(estimator, evaluation, stage, influence, weight * values)
            for nuisance, unit, unit_stage, derivative in found:
                model = (number, *nuisance) if unit is None else (number, *nuisance, unit)
                key = ("derivative", estimator, model, stage, unit_stage)
                if key not in reply.statistics:
                    fewest = min(filter(None, (session.group(stage, a).patients for a in (0, 1))))
                    empty = np.zeros((len(chain.thetas), *derivative.shape))
                    reply.statistics[key] = Statistic(empty, fewest)
                reply.statistics[key].values[theta] += derivative
    return terms


def _weight(
    session: Session, number: int, estimator: str, evaluation: Evaluation, stage: int, group: Group
) -> FloatArray:
    if estimator != "gformula":
        return evaluation.weight(stage)
    board = session.board
    terms = board.nested_terms(evaluation.recipe, stage, evaluation.units(stage)[0])
    coefficients = board.implied_weights(number, stage)[evaluation.theta][evaluation.selection]
    return (coefficients @ shown_design(session, terms, stage, group))[..., None, :]
