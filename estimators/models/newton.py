"""Newton's method on a ridge-penalised loss, driven from outside one evaluation at a time.

The same object serves a fit on one site's rows and a fit on sums sent by many sites.
"""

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

_CLEAR = 9.0  # the χ² around which a coefficient comes to be spared: three standard errors
_SETTLED = 20.0  # penalties are tuned until the decrement falls below this
# On the logit scale: a factor of 150 in the odds, beyond which a quadratic is no guide.
_LONGEST_STEP = 5.0
_ALLOWED_RISE = 1.0  # withheld terms make the loss a slightly inexact guide


def invert(matrix: FloatArray) -> FloatArray:
    """Invert a positive semi-definite matrix; a trace of ridge carries it past collinearity."""
    steadied = matrix.copy()
    steadied.flat[:: len(matrix) + 1] += 1e-11 * matrix.diagonal().max() + 1e-12
    return np.linalg.inv(steadied)


def independent(gram: FloatArray) -> BoolArray:
    """The terms that are not combinations of earlier ones, from XᵀX."""
    left = gram.copy()
    kept = np.zeros(len(gram), dtype=bool)
    for index in range(len(gram)):
        if left[index, index] > 1e-9 * gram[index, index]:
            kept[index] = True
            left -= np.outer(left[index], left[index] / left[index, index])
    return kept


def invert_independent(gram: FloatArray) -> FloatArray:
    """The inverse that gives redundant terms a zero coefficient.

    A minimum-norm solution would share the intercept with a column that is constant here, and
    so mispredict every other population.
    """
    kept = np.ix_(*[np.flatnonzero(independent(gram))] * 2)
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
        self._groups = {} if groups is None else {g: groups == g for g in set(groups.tolist()) if g}
        self._tolerance = tolerance
        self._best: _Point | None = None
        self._halvings = 0
        self._decrement = float("inf")

    def update(self, loss: float, gradient: FloatArray, hessian: FloatArray) -> None:
        """Move on from the unpenalised loss and its derivatives at `coefficients`."""
        self.steps += 1
        here = self.coefficients
        if self._best is not None and self._halvings < 6:
            rise = self._objective(loss, here) - self._objective(*self._best)
            # A convex loss rises by no more than this. One with withheld terms can, and misleads.
            most = float((gradient + self.penalty * here) @ (here - self._best.coefficients))
            if min(rise, most) > _ALLOWED_RISE:
                self._halvings += 1
                self.coefficients = (here + self._best.coefficients) / 2
                return
        self._best = _Point(loss, here)
        self._halvings = 0
        if self._groups and (self.steps <= 2 or self._decrement > _SETTLED):
            self._tune(hessian, hessian @ here - gradient)
        slope = gradient + self.penalty * here
        step = invert(hessian + np.diag(self.penalty)) @ slope
        longest = float(np.abs(step).max())
        self.coefficients = here - step * min(1.0, _LONGEST_STEP / max(longest, 1e-300))
        self.gradient_norm = float(np.linalg.norm(slope))
        self._decrement = float(slope @ step)
        self.converged = self._decrement < self._tolerance
        self.separated = self.converged and longest > 0.2 and not self.penalty.any()

    def _objective(self, loss: float, coefficients: FloatArray) -> float:
        return loss + 0.5 * float(self.penalty @ coefficients**2)

    def _tune(self, hessian: FloatArray, working: FloatArray) -> None:
        """Empirical Bayes on the quadratic approximation, by MacKay's fixed point.

        The two constants are a weak prior that keeps each precision finite.
        """
        for _ in range(3):
            covariance = invert(hessian + np.diag(self.penalty))
            squares = (covariance @ working) ** 2
            determined = 1.0 - self.penalty * covariance.diagonal()
            chi_squared = squares / np.maximum(covariance.diagonal() * determined, 1e-300)
            for label, group in self._groups.items():
                shrunk = (
                    0.5 - 0.5 * np.tanh((chi_squared[group] - _CLEAR) / 2) if label < 0 else 1.0
                )
                precision = (np.sum(shrunk * determined[group]) + 0.5) / (
                    np.sum(shrunk * squares[group]) + 2e-3
                )
                self.penalty[group] = precision**shrunk * WEAK_PENALTY ** (1 - shrunk)
