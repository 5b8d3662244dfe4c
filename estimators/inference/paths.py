"""The joint test of the two paths: treatment moves a mediator, and that mediator moves the hazard.

An indirect effect is about the product of the two, so where both are weak its interval has little
power. The larger of their two p-values is a valid test of the hypothesis that either is absent
(MacKinnon and others, 2002). Each path has a score test, whose sums add up over sites.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from estimators.arrays import BoolArray, FloatArray
from estimators.models.newton import MOST_LEVERAGE, invert_independent


class ScoreSums(NamedTuple):
    score: float
    variance: float


@dataclass(frozen=True)
class PathTest:
    """`p_value` allows for the number of mediators. The other two are those of the `mediator`
    with the clearest paths."""

    p_value: float
    mediator: str
    to_mediator: float
    to_outcome: float


class Residuals(NamedTuple):
    """Of weighted least squares, as (outputs, rows), with each row's leverage."""

    values: FloatArray
    leverage: FloatArray

    @classmethod
    def of(cls, outputs: FloatArray, matrix: FloatArray, weights: FloatArray) -> "Residuals":
        solver = invert_independent(matrix * weights @ matrix.T) @ (matrix * weights)
        leverage = np.minimum(np.sum(solver * matrix, axis=0), MOST_LEVERAGE)
        return cls(outputs - outputs @ solver.T @ matrix, leverage)


def treatment_scores(
    mediators: FloatArray, surprise: FloatArray, history: FloatArray, weights: FloatArray
) -> FloatArray:
    """Σ w Ã M̃ and its variance, as (mediators, 2). `surprise` is A − π, and the tilde marks a
    residual given the `history`. So it holds if π is right, or if M is linear in that."""
    residuals, leverage = Residuals.of(np.vstack([surprise, mediators]), history, weights)
    terms = weights * residuals[0] * residuals[1:]
    return np.column_stack([terms.sum(axis=1), terms**2 @ (1.0 / (1.0 - leverage))])


def hazard_score(
    mediator: FloatArray,
    others: FloatArray,
    hazard_at: Callable[[FloatArray], FloatArray],
    risk: tuple[BoolArray, BoolArray],
    weights: FloatArray | None,
) -> ScoreSums:
    """Σ w M̃ (N − Λ) in one arm of a site, where Λ is a row's expected events without the mediator.

    That is the fitted hazard with the mediator at its prediction from the `others`, scaled to the
    events that happened. M̃ is its residual given those, in a regression weighted by Λ. So it holds
    if that hazard is right, or if M is linear in the others. With `weights` the variance is
    empirical, since they may depend on the outcome. Otherwise it allows for leverage: an event cuts
    its row's Λ short, so the regression leaves that row a larger residual than the rest.
    """
    counted = np.ones(len(mediator)) if weights is None else weights
    at_risk, outcome = risk
    events = outcome.sum(axis=0)
    (plain,) = Residuals.of(mediator[None], others, counted).values
    hazard = hazard_at(mediator - plain) * at_risk
    if not events.any() or not hazard.any():
        return ScoreSums(0.0, 0.0)
    hazard = np.minimum(hazard * (counted @ events) / (hazard.sum(axis=0) @ counted), 1.0)
    variances = np.sum(hazard * (1.0 - hazard), axis=0)
    (residual,), leverage = Residuals.of(mediator[None], others, counted * variances)
    terms = counted * residual * (events - hazard.sum(axis=0))
    predicted = residual**2 @ (variances / (1.0 - leverage))
    return ScoreSums(terms.sum(), predicted if weights is None else terms @ terms)


def joint_test(names: list[str], to_mediators: FloatArray, to_outcome: FloatArray) -> PathTest:
    """From score sums (mediators, 2), and the same for each kind of event (mediators, kinds, 2).

    Bonferroni's rule allows for several mediators, and for two events.
    """
    first = _p_values(to_mediators)
    second = np.minimum(_p_values(to_outcome).min(axis=1) * to_outcome.shape[1], 1.0)
    both = np.maximum(first, second)
    best = int(both.argmin())
    p_value = min(float(both[best]) * len(names), 1.0)
    return PathTest(p_value, names[best], float(first[best]), float(second[best]))


def _p_values(sums: FloatArray) -> FloatArray:
    scores, variances = np.moveaxis(sums, -1, 0)
    return scipy.special.chdtrc(1, scores**2 / np.where(variances > 1e-12, variances, np.inf))
