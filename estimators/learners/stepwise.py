"""The default learner: a penalised GLM that grows the steps, curves and products it needs.

Each round scores every candidate term against the current fit, adds the best if it is clearly
better than noise, and refits everything. Small samples therefore keep a GLM, while large ones
approach the truth without the shrinkage bias of boosting. The result is a few coefficients.
"""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray
from estimators.learners.base import ROWS_PER_PARAMETER, Fit, Training
from estimators.learners.glm import SPLINES, Glm, fit_logistic, select_terms
from estimators.models.basis import GRID, Term, design, evaluate, transform
from estimators.models.linear import Linear, expit
from estimators.models.trees import to_bins
from estimators.newton import invert

_NEW_TERM_PENALTY = 1.0
_FEWEST_PATIENTS = 20
_STEP_SURCHARGE = 4.0  # on the χ² scale: there are many more steps to choose from than curves

_CURVES = [("hinge", k / 25, 0.0) for k in range(-48, 49, 12)] + [
    ("bump", k / 25, width) for width in (0.5, 1.0, 2.0) for k in range(-48, 49, 12)
]
_SHAPES: list[tuple[str, float, float]] = [("step", float(knot), 0.0) for knot in GRID] + _CURVES
_CENTRES = np.r_[GRID[0] - 0.125, (GRID[:-1] + GRID[1:]) / 2, GRID[-1] + 0.125]
_DICTIONARY = np.array([transform(_CENTRES, *shape) for shape in _SHAPES])  # (shapes, bins)
_SQUARED = _DICTIONARY**2
_SURCHARGE = np.r_[np.full(len(GRID), _STEP_SURCHARGE), np.zeros(len(_CURVES))]


@dataclass(frozen=True)
class Stepwise:
    """Adds up to `max_terms` terms whose score test exceeds `threshold` (a χ² on one degree).

    A continuous outcome gets penalised splines instead.
    """

    threshold: float = 7.0
    max_terms: int = 25

    def fit(self, training: Training) -> Fit:
        if not training.binary:
            return SPLINES.fit(training)
        base = Glm(penalty=None)
        offered = base.terms(training.columns, training.patients)
        matrix = design(offered, training.x)
        kept, withheld, constant = select_terms(offered, matrix, training)
        terms, matrix = [t for t, keep in zip(offered, kept, strict=True) if keep], matrix[kept]
        fit = fit_logistic(matrix, training.y, *base.prior(terms, training.columns))
        search = _Search(training, self.threshold)
        room = training.patients // ROWS_PER_PARAMETER - len(terms)
        for _ in range(min(self.max_terms, room)):
            term = search.best(terms, matrix, fit.coefficients, fit.penalty)
            if term is None:
                break
            terms.append(term)
            matrix = np.vstack([matrix, evaluate(term, training.x)])
            penalty = np.append(fit.penalty, _NEW_TERM_PENALTY)
            fit = fit_logistic(matrix, training.y, penalty, None, np.append(fit.coefficients, 0.0))
        model = Linear(
            tuple(terms), fit.coefficients[None], "logit", fit.penalty, training.patients
        )
        return Fit(model, withheld, constant, fit.converged)


class _Search:
    """Score tests of candidate terms, adjusted for the terms already in the model."""

    def __init__(self, training: Training, threshold: float) -> None:
        self._training = training
        self._threshold = threshold
        self._bins = {
            index: to_bins(training.x[index])
            for index, column in enumerate(training.columns)
            if column.continuous
        }

    def best(
        self, terms: list[Term], matrix: FloatArray, coefficients: FloatArray, penalty: FloatArray
    ) -> Term | None:
        chance = expit(coefficients @ matrix)
        residual, variance = self._training.y[0] - chance, chance * (1.0 - chance)
        weighted = matrix * variance
        inverse = invert(weighted @ matrix.T + np.diag(penalty))

        def statistic(score: FloatArray, own: FloatArray, cross: FloatArray) -> FloatArray:
            left = np.maximum(own - ((cross @ inverse) * cross).sum(axis=-1), 0.0)
            result: FloatArray = score**2 / (left + _NEW_TERM_PENALTY)
            return result

        candidates: list[tuple[float, Term]] = []
        for column, bins in self._bins.items():
            sums = np.array([np.bincount(bins, v, len(_CENTRES)) for v in (residual, *weighted)])
            mapped = _DICTIONARY @ sums.T
            gains = statistic(mapped[:, 0], _SQUARED @ sums[1], mapped[:, 1:]) - _SURCHARGE
            best: list[int] = np.argsort(-gains)[:3].tolist()
            candidates += [(gains[i], ((column, *_SHAPES[i]),)) for i in best]
        for term in _promising_products(terms, matrix, residual, variance):
            values = evaluate(term, self._training.x)
            gain = statistic(values @ residual, values**2 @ variance, weighted @ values)
            candidates.append((float(gain), term))
        fewest = max(_FEWEST_PATIENTS, self._training.min_cell)
        for gain_found, term in sorted(candidates, reverse=True):
            if gain_found < self._threshold:
                break
            values = evaluate(term, self._training.x)
            if term not in terms and not self._training.is_thin(values, fewest):
                return term
        return None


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
