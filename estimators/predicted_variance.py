"""A source's part of the covariance, with the variances that its models predict.

Squared residuals misjudge the variance where a few rows carry the weight, or events are few. The
hazard residual has mean zero given a row's past, so it is uncorrelated with every other term, and
its square can be replaced by what λ predicts. Likewise for one binary mediator and μ.
"""

from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import history
from estimators.evaluation import Evaluation
from estimators.learners.base import ROWS_PER_PARAMETER
from estimators.regressions import hazard_residual_variance

_SMALLEST_SURVIVAL = 1e-150


class OutcomeFactors(NamedTuple):
    """One θ's part, for the rows of the outcome group. With weights w and horizons ν ≤ μ,

        Cov(θᵥ, θ′ᵤ) = Σ (w · vᵥ / Sᵥ) · (w′ · Sᵤ).

    Pairs are at the last horizon. Each array is (pairs or horizons, rows).
    """

    pair_deviation: FloatArray  # w √v, whose Gram matrix is that of the pairs
    pair_as_later: FloatArray
    mean_as_earlier: FloatArray
    mean_as_later: FloatArray


def scaled_weight(evaluation: Evaluation, stage: int, total: FloatArray) -> FloatArray:
    """A stage's weight over its `total`, times √(n / (n − p)) for the unit's n patients.

    Models that have been fitted to those patients, with p terms, leave them too little variance.
    """
    (unit,), terms = evaluation.units(stage), len(history(evaluation.layout.columns, stage)) + 2
    spent = min(terms / sum(unit.arm_rows), 1 / ROWS_PER_PARAMETER) * (evaluation.spec.folds == 1)
    return evaluation.weight(stage) / total / np.sqrt(1.0 - spent)


def outcome_factors(evaluation: Evaluation, weight: FloatArray) -> OutcomeFactors:
    """`weight` (units…, 1, rows) is from `scaled_weight`."""
    rows, shares = len(evaluation.rows), evaluation.layout.pair_shares(evaluation.selection)
    of_pairs = np.broadcast_to(weight, (*shares.shape, 1, rows)).reshape(-1, rows)
    of_mean = shares.ravel() @ of_pairs
    by_interval = hazard_residual_variance(
        evaluation.hazard(), evaluation.inverse_uncensored(), evaluation.risk()
    )
    variance = evaluation.at_horizons(by_interval).reshape(-1, rows)
    survival = evaluation.regression(evaluation.outcome_stage).reshape(-1, rows)
    survival = np.maximum(survival, _SMALLEST_SURVIVAL)
    return OutcomeFactors(
        of_pairs * np.sqrt(variance[-1]),
        of_pairs * survival[-1],
        of_mean * variance / survival,
        of_mean * survival,
    )


def nested_deviation(evaluation: Evaluation, stage: int) -> FloatArray:
    """What stands for the residual of an earlier stage: for a b that was regressed, that itself."""
    if evaluation.spec.mediator_density:
        return evaluation.mediator_deviation()
    return evaluation.regression(stage + 1) - evaluation.regression(stage)


def in_order_of_horizons(products: FloatArray, horizons: int) -> FloatArray:
    """The covariance of the means, from Σ `mean_as_earlier` × `mean_as_later` over all θ."""
    horizon = np.arange(len(products)) % horizons
    return np.where(horizon[:, None] <= horizon, products, products.T)
