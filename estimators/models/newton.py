"""Newton's method on a ridge-penalised loss, driven from outside one evaluation at a time.

The same object serves a fit on one site's rows and a fit on sums sent by many sites.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray

EXACT = 1e-7
"""Newton decrement at which to stop. The step that is still taken leaves about its square."""

ROUGH = 1e-2
"""The same for adaptive fits: a last step of a tenth of a standard error."""

BLURRED = 0.1
"""And where sites add secret noise, which moves the optimum by more than such a last step."""

WEAK_PENALTY = 0.25
"""A normal prior with standard deviation 2 on a log odds ratio: enough to survive separation."""

MOST_LEVERAGE = 0.9
"""Where a correction for leverage stops: a row that alone decides a term has a residual near zero,
whatever its error."""
_APART = 1e-9  # of a term's sum of squares, that earlier terms must leave unexplained
_CLEAR = 9.0  # the χ² around which a coefficient comes to be spared: three standard errors
_SETTLED = 20.0  # penalties are tuned until the decrement falls below this
# On the logit scale: a factor of 150 in the odds, beyond which a quadratic is no guide.
_LONGEST_STEP = 5.0
_ALLOWED_RISE = 1.0  # withheld terms make the loss a slightly inexact guide


def invert(matrix: FloatArray, penalty: FloatArray | None = None) -> FloatArray:
    """(`matrix` + diag(`penalty`))⁻¹, for a positive semi-definite matrix."""
    return np.linalg.inv(_steadied(matrix, penalty))


def _steadied(matrix: FloatArray, penalty: FloatArray | None) -> FloatArray:
    """A trace of ridge carries it past collinearity."""
    steadied = matrix.copy()
    diagonal = steadied.reshape(-1)[:: len(matrix) + 1]
    if penalty is not None:
        diagonal += penalty
    diagonal += 1e-11 * max(diagonal.tolist()) + 1e-12
    return steadied


def independent(gram: FloatArray) -> BoolArray:
    """The terms that are not combinations of earlier ones, from XᵀX."""
    with suppress(np.linalg.LinAlgError):  # one factorisation settles the usual case
        if (np.linalg.cholesky(gram).diagonal() ** 2 > _APART * gram.diagonal()).all():
            return np.ones(len(gram), dtype=bool)
    left = gram.copy()
    kept = np.zeros(len(gram), dtype=bool)
    for index in range(len(gram)):
        if left[index, index] > _APART * gram[index, index]:
            kept[index] = True
            left -= np.outer(left[index], left[index] / left[index, index])
    return kept


def invert_independent(gram: FloatArray) -> FloatArray:
    """The inverse that gives redundant terms a zero coefficient.

    A minimum-norm solution would share the intercept with a column that is constant here, and
    so mispredict every other population.
    """
    is_kept = independent(gram)
    if is_kept.all():
        return np.linalg.inv(gram)
    kept = np.ix_(is_kept, is_kept)
    result = np.zeros_like(gram)
    result[kept] = np.linalg.inv(gram[kept])
    return result


class _Point(NamedTuple):
    loss: float
    coefficients: FloatArray


class NewtonSolver:
    """Iterates on flat coefficients. Those with one `groups` value other than zero share a tuned
    penalty. In a negative group, one that clearly matters is spared it."""

    def __init__(
        self,
        start: FloatArray,
        penalty: FloatArray,
        groups: IntArray | None = None,
        tolerance: float = EXACT,
    ) -> None:
        self.coefficients = start
        self.penalty = penalty.copy()
        self.converged = False
        self.separated = False
        self.steps = 0
        self.gradient_norm = float("inf")
        self._groups = groups if groups is not None and groups.any() else None
        self._tolerance = tolerance
        self._best: _Point | None = None
        self._halvings = 0
        self._decrement = float("inf")

    def update(self, loss: float, gradient: FloatArray, hessian: FloatArray) -> None:
        """Move on from the unpenalised loss and its derivatives at `coefficients`."""
        self.steps += 1
        here = self.coefficients
        if self._best is not None and self._halvings < 6 and self._overshot(loss, gradient):
            self._halvings += 1
            self.coefficients = (here + self._best.coefficients) / 2
            return
        self._best = _Point(loss, here)
        self._halvings = 0
        if self._groups is not None and (self.steps <= 2 or self._decrement > _SETTLED):
            self._tune(hessian, hessian @ here - gradient)
        slope = gradient + self.penalty * here
        step = np.linalg.solve(_steadied(hessian, self.penalty), slope)
        longest = float(np.abs(step).max())
        self.coefficients = here - step * min(1.0, _LONGEST_STEP / max(longest, 1e-300))
        self.gradient_norm = float(slope @ slope) ** 0.5
        self._decrement = float(slope @ step)
        self.converged = self._decrement < self._tolerance
        self.separated = self.converged and longest > 0.2 and not self.penalty.any()

    def _overshot(self, loss: float, gradient: FloatArray) -> bool:
        assert self._best is not None
        here = self.coefficients
        # A convex loss rises by no more than this. One with withheld terms can, and misleads.
        most = float((gradient + self.penalty * here) @ (here - self._best.coefficients))
        return most > _ALLOWED_RISE and (
            self._objective(loss, here) - self._objective(*self._best) > _ALLOWED_RISE
        )

    def _objective(self, loss: float, coefficients: FloatArray) -> float:
        return loss + 0.5 * float(self.penalty @ coefficients**2)

    def _tune(self, hessian: FloatArray, working: FloatArray) -> None:
        """Empirical Bayes on the quadratic approximation, by MacKay's fixed point.

        The two constants are a weak prior that keeps each precision finite.
        """
        assert self._groups is not None
        tuned = self._groups.nonzero()[0]
        labels = self._groups[tuned]
        may_be_spared = labels < 0
        is_alike = 1.0 * (labels[:, None] == labels)
        for _ in range(3):
            covariance = invert(hessian, self.penalty)
            squares = (covariance @ working)[tuned] ** 2
            variances = covariance.diagonal()[tuned]
            determined = 1.0 - self.penalty[tuned] * variances
            chi_squared = squares / np.maximum(variances * determined, 1e-300)
            shrunk = np.where(may_be_spared, 0.5 - 0.5 * np.tanh((chi_squared - _CLEAR) / 2), 1.0)
            precision = (is_alike @ (shrunk * determined) + 0.5) / (
                is_alike @ (shrunk * squares) + 2e-3
            )
            self.penalty[tuned] = WEAK_PENALTY * (precision / WEAK_PENALTY) ** shrunk
