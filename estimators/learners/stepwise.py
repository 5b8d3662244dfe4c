"""The default learner: a penalised GLM that grows the steps, curves and products it needs.

Each round scores every candidate term against the current fit, adds the best if it is clearly
better than noise, and refits everything. Small samples therefore keep a GLM, while large ones
approach the truth without the shrinkage bias of boosting. The result is a few coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray
from estimators.learners.base import ROWS_PER_PARAMETER, Fit, TrainingSet
from estimators.learners.glm import SPLINES, Glm, fit_logistic, select_terms
from estimators.models.basis import KNOTS, Factor, Term, design, evaluate, transform
from estimators.models.linear import Linear, expit
from estimators.models.trees import to_bins
from estimators.newton import NewtonSolver, invert

_NEW_TERM_PENALTY = 1.0
_FEWEST_PATIENTS = 20
_TRUSTED_STEP = 1.5  # on the logit scale; a longer one needs a line search
_STEP_SURCHARGE = 4.0  # on the χ² scale: there are many more steps to choose from than curves

_CURVES = [("hinge", k / 25, 0.0) for k in range(-48, 49, 12)] + [
    ("bump", k / 25, width) for width in (0.5, 1.0, 2.0) for k in range(-48, 49, 12)
]
_SHAPES: list[tuple[str, float, float]] = [("step", float(knot), 0.0) for knot in KNOTS] + _CURVES
_CENTRES = np.r_[KNOTS[0] - 0.125, (KNOTS[:-1] + KNOTS[1:]) / 2, KNOTS[-1] + 0.125]
_DICTIONARY = np.array([transform(_CENTRES, *shape) for shape in _SHAPES])  # (shapes, bins)
_SQUARED = _DICTIONARY**2
_SURCHARGE = np.r_[np.full(len(KNOTS), _STEP_SURCHARGE), np.zeros(len(_CURVES))]


@dataclass(frozen=True)
class Stepwise:
    """Adds up to `max_terms` terms whose score test exceeds `threshold` (a χ² on one degree).

    A continuous outcome gets penalised splines instead.
    """

    threshold: float = 7.0
    max_terms: int = 25

    def fit(self, training: TrainingSet) -> Fit:
        if not training.binary:
            return SPLINES.fit(training)
        base = Glm(penalty=None)
        offered = base.terms(training.columns, training.patients)
        matrix = design(offered, training.x)
        kept, withheld, redundant = select_terms(offered, matrix, training)
        terms, matrix = [t for t, keep in zip(offered, kept, strict=True) if keep], matrix[kept]
        start = fit_logistic(matrix, training.y, *base.prior(terms, training.columns))
        search = _Search(training, terms, matrix, start.coefficients, start.penalty)
        for _ in range(min(self.max_terms, training.patients // ROWS_PER_PARAMETER - len(terms))):
            if not search.grow(self.threshold):
                break
        fit = search.finish() if len(search.terms) > len(terms) else start
        model = Linear(tuple(search.terms), fit.coefficients[None], "logit", fit.penalty)
        return Fit(model, withheld, redundant, fit.converged)


class _Search:
    """A growing model. One pass over the rows scores all candidates and takes one Newton step."""

    def __init__(
        self,
        training: TrainingSet,
        terms: list[Term],
        matrix: FloatArray,
        coefficients: FloatArray,
        penalty: FloatArray,
    ) -> None:
        self.terms = list(terms)
        self._training, self._matrix = training, matrix
        self._coefficients, self._penalty = coefficients, penalty
        self._bins = {
            index: to_bins(training.x[index])
            for index, column in enumerate(training.columns)
            if column.continuous
        }

    def grow(self, threshold: float) -> bool:
        """Add the best term, if one is good enough."""
        here = _Quadratic(self._matrix, self._training.y[0], self._coefficients, self._penalty)
        fewest = max(_FEWEST_PATIENTS, self._training.min_cell)
        for gain, term in sorted(self._candidates(here), reverse=True):
            if gain < threshold:
                break
            values = evaluate(term, self._training.x)
            if term not in self.terms and not self._training.is_thin(values, fewest):
                self._add(term, values, here)
                return True
        return False

    def finish(self) -> NewtonSolver:
        return fit_logistic(self._matrix, self._training.y, self._penalty, None, self._coefficients)

    def _candidates(self, here: "_Quadratic") -> Iterator[tuple[float, Term]]:
        for column, bins in self._bins.items():
            sums = np.array(
                [np.bincount(bins, v, len(_CENTRES)) for v in (here.residual, *here.weighted)]
            )
            mapped = _DICTIONARY @ sums.T
            score, information = here.adjust(mapped[:, 0], _SQUARED @ sums[1], mapped[:, 1:])
            gains = score**2 / information - _SURCHARGE
            for index in np.argsort(-gains)[:3].tolist():
                yield gains[index], (Factor(column, *_SHAPES[index]),)
        for term in _promising_products(self.terms, self._matrix, here.residual, here.variance):
            score, information = here.adjust(*here.sums(evaluate(term, self._training.x)))
            yield float(score**2 / information), term

    def _add(self, term: Term, values: FloatArray, here: "_Quadratic") -> None:
        raw, own, cross = here.sums(values)
        score, information = here.adjust(raw, own, cross)
        coefficient = score / information
        step = np.append(here.step - coefficient * (here.inverse @ cross), coefficient)
        self.terms.append(term)
        self._matrix = np.vstack([self._matrix, values])
        self._penalty = np.append(self._penalty, _NEW_TERM_PENALTY)
        self._coefficients = np.append(self._coefficients, 0.0)
        if np.abs(step @ self._matrix).max() < _TRUSTED_STEP:
            self._coefficients += step
        else:
            self._coefficients = self.finish().coefficients


class _Quadratic:
    """The penalised likelihood to second order, at some coefficients."""

    def __init__(
        self, matrix: FloatArray, y: FloatArray, coefficients: FloatArray, penalty: FloatArray
    ) -> None:
        probability = expit(coefficients @ matrix)
        self.residual, self.variance = y - probability, probability * (1.0 - probability)
        self.weighted = matrix * self.variance
        self.inverse = invert(self.weighted @ matrix.T + np.diag(penalty))
        self.step = self.inverse @ (matrix @ self.residual - penalty * coefficients)

    def sums(self, values: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """A candidate's score, its own information, and that which it shares with each term."""
        return values @ self.residual, values**2 @ self.variance, self.weighted @ values

    def adjust(
        self, score: FloatArray, own: FloatArray, cross: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The score and the information that are left once the present terms are refitted."""
        left = np.maximum(own - np.vecdot(cross @ self.inverse, cross), 0.0)
        return score - cross @ self.step, left + _NEW_TERM_PENALTY


def _promising_products(
    terms: list[Term], matrix: FloatArray, residual: FloatArray, variance: FloatArray
) -> list[Term]:
    """The products of two present terms with the best unadjusted score."""
    single = [i for i, term in enumerate(terms) if len(term) == 1]
    centred = matrix[single]
    centred -= (centred @ variance / variance.sum())[:, None]
    squared = centred * centred
    gains = ((centred * residual) @ centred.T) ** 2 / ((squared * variance) @ squared.T + 1.0)
    found: list[Term] = []
    for flat in np.argsort(-np.triu(gains, 1), axis=None)[:8]:
        first, second = divmod(int(flat), len(single))
        term = tuple(sorted(terms[single[first]] + terms[single[second]]))
        if first < second and term not in terms:
            found.append(term)
    return found[:3]
