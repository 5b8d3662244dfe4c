"""The default learner: a penalised GLM that grows the steps, curves and products it needs.

Each round scores the candidate terms against the current fit, adds the best if it is clearly
better than noise, and refits everything. Small samples therefore keep a GLM, while large ones
approach the truth without the shrinkage bias of boosting. The result is a few coefficients.
"""

from dataclasses import dataclass
from math import log
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.learners.base import ROWS_PER_PARAMETER, Fit, Learner, TrainingSet
from estimators.learners.candidates import (
    NEW_TERM_PENALTY,
    count_candidates,
    promising_products,
    promising_shapes,
    surcharge,
)
from estimators.learners.glm import MOST_STEPS, SPARING_SPLINES, SPLINES, Glm, select_terms
from estimators.learners.person_periods import RecordGrid, SeparableDesign
from estimators.models.basis import Term, design, evaluate
from estimators.models.linear import Linear, class_probabilities, expit
from estimators.models.newton import ROUGH, NewtonSolver, invert
from estimators.models.trees import to_bins

REGRESSION_SPLINES = Glm(penalty=0.1, splines=True)
"""For b. Its outcome is a prediction with little noise, and shrinking would leave confounding."""

_MAIN_EFFECTS = Glm(penalty=None, sparing=True)
# That an added term must set apart, for its score test to be about χ². Set by judgement.
_FEWEST_PATIENTS = 20
_TRUSTED_STEP = 1.5  # on the logit scale; a longer one needs a line search
# Those of a model with two continuous columns, for which `Stepwise.threshold` is meant.
_FEW_CANDIDATES = 20
# Of shapes, and of products. The quick ranking is rough, so its best few get the exact test.
_SHORTLIST = 4


@dataclass(frozen=True)
class Stepwise:
    """Adds up to `max_terms` terms whose score test, a χ² on one degree, exceeds

        `threshold` + 2 log(candidates / 20), and at least `threshold`.

    So the chance of adding noise does not grow with the number of columns. A continuous outcome
    gets splines instead.
    """

    threshold: float = 7.0
    max_terms: int = 25

    def fit(self, training: TrainingSet) -> Fit:
        if not training.binary:
            return REGRESSION_SPLINES.fit(training)
        offered = _MAIN_EFFECTS.terms(training.columns, training.patients)
        kept, withheld, redundant = select_terms(offered, design(offered, training.x), training)
        terms = [term for term, keep in zip(offered, kept, strict=True) if keep]
        search = _Search(training, terms)
        fit = search.refit(_MAIN_EFFECTS.prior(terms, training.columns)[1])
        for _ in range(min(self.max_terms, training.patients // ROWS_PER_PARAMETER - len(terms))):
            if not search.grow(self.threshold):
                break
        fit = search.refit() if len(search.design.terms) > len(terms) else fit
        model = Linear(tuple(search.design.terms), fit.coefficients[None], "logit", fit.penalty)
        return Fit(model, withheld, redundant, fit.converged)


def across_sites(learner: Learner) -> Glm:
    """The learner that stands in where a model is fitted by federated optimisation."""
    if isinstance(learner, Glm):
        return learner
    return SPARING_SPLINES if isinstance(learner, Stepwise) else SPLINES


def is_seedless(learner: Learner) -> bool:
    """Whether it is a GLM of few terms, which draws no random numbers and needs no folds."""
    return isinstance(learner, Glm | Stepwise)


class _Addition(NamedTuple):
    """A term's score test, and the Newton step of every coefficient with it added."""

    gain: float
    term: Term
    step: FloatArray


class _Search:
    """A growing model. One pass over the rows scores all candidates and takes one Newton step."""

    def __init__(self, training: TrainingSet, terms: list[Term]) -> None:
        self._training = training
        grid = RecordGrid.of(training)
        if training.weights is not None:
            grid = grid.weighted(training.weights[: grid.y.shape[1]])
        self.design = SeparableDesign(grid, terms)
        self._penalty, _ = _MAIN_EFFECTS.prior(terms, training.columns)
        self._coefficients: FloatArray = np.zeros(len(terms))
        self._coefficients[0] = np.log((grid.y.sum() + 0.5) / ((grid.at_risk - grid.y).sum() + 0.5))
        self._bins = {
            index: to_bins(grid.by_row[index])
            for index, column in enumerate(training.columns)
            if column.continuous
        }

    def refit(self, tuned_groups: IntArray | None = None) -> NewtonSolver:
        newton = NewtonSolver(self._coefficients, self._penalty, tuned_groups, ROUGH)
        _, _, at_risk, y = self.design.grid
        while not newton.converged and newton.steps < MOST_STEPS:
            eta = self.design.times(newton.coefficients)
            (probability,), log_total = class_probabilities(eta[None])
            loss = float(np.vdot(at_risk, log_total) - np.vdot(y, eta))
            expected = at_risk * probability
            hessian = self.design.gram(expected * (1.0 - probability))
            newton.update(loss, self.design.total(expected - y), hessian)
        self._coefficients = newton.coefficients
        self._penalty = newton.penalty
        return newton

    def grow(self, threshold: float) -> bool:
        """Add the best term, if one is good enough."""
        candidates = count_candidates(self.design, len(self._bins))
        threshold += 2 * log(max(candidates / _FEW_CANDIDATES, 1.0))
        here = _Quadratic(self.design, self._coefficients, self._penalty)
        fewest = max(_FEWEST_PATIENTS, self._training.min_cell)
        additions = [here.with_term(term) for term in self._shortlist(here, threshold / 3)]
        for gain, term, step in sorted(additions, key=lambda addition: -addition.gain):
            if gain < threshold:
                break
            if not self._training.is_thin(evaluate(term, self._training.x), fewest):
                self._add(term, step)
                return True
        return False

    def _shortlist(self, here: "_Quadratic", least: float) -> list[Term]:
        weighted = self.design.weighted_by_row(here.variance)
        by_row = here.residual.sum(axis=0)
        families = (
            promising_shapes(self.design, self._bins, by_row, weighted, here.hessian),
            promising_products(self.design, here.residual, here.variance),
        )
        found: list[Term] = []
        for family in families:
            best = sorted((each for each in family if each[0] > least), reverse=True)
            found += [term for _, term in best if term not in self.design.terms][:_SHORTLIST]
        return found

    def _add(self, term: Term, step: FloatArray) -> None:
        self.design.add(term)
        self._penalty = np.append(self._penalty, NEW_TERM_PENALTY)
        self._coefficients = np.append(self._coefficients, 0.0)
        if np.abs(self.design.times(step)).max() < _TRUSTED_STEP:
            self._coefficients += step
        else:
            self.refit()


class _Quadratic:
    """The penalised likelihood to second order, at some coefficients."""

    def __init__(
        self, design: SeparableDesign, coefficients: FloatArray, penalty: FloatArray
    ) -> None:
        self._design = design
        probability = expit(design.times(coefficients))
        expected = design.grid.at_risk * probability
        self.residual = design.grid.y - expected
        self.variance = expected * (1.0 - probability)
        self.hessian = design.gram(self.variance) + np.diag(penalty)
        self._inverse = invert(self.hessian)
        self._step = self._inverse @ (design.total(self.residual) - penalty * coefficients)

    def with_term(self, term: Term) -> _Addition:
        """From the score and the information that are left once the present terms are refitted."""
        by_row, by_interval = self._design.grid.factors(term)
        values = by_interval[:, None] * by_row
        weighted = self.variance * values
        shared = self._design.total(weighted)
        explained = self._inverse @ shared
        score = np.vdot(values, self.residual) - shared @ self._step
        information = (
            np.maximum(np.vdot(weighted, values) - shared @ explained, 0.0) + NEW_TERM_PENALTY
        )
        step = np.append(self._step - explained * score / information, score / information)
        return _Addition(float(score**2 / information) - surcharge(term), term, step)
