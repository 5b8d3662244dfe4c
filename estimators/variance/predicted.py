"""A source's part of the covariance, with the variances that its models predict.

Squared residuals misjudge the variance where a few rows carry the weight, or events are few. The
hazard residual has mean zero given a row's past, so it is uncorrelated with every other term, and
its square can be replaced by what λ predicts. Likewise for one binary mediator and μ.
"""

from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import root_weighted
from estimators.estimand.layout import Layout
from estimators.formulas.evaluation import Evaluation
from estimators.formulas.followup import FollowUp
from estimators.formulas.incidence import incidence, incidence_residual_variance
from estimators.formulas.nested import nested_columns
from estimators.formulas.survival import hazard_residual_variance, survival
from estimators.learners.base import ROWS_PER_PARAMETER
from estimators.models.linear import Linear
from estimators.nuisances.fitted import NestedKey

# It is divided by and multiplied back, so it only has to keep both within a float's range.
_SMALLEST_SURVIVAL = 1e-150


class OutcomeFactors(NamedTuple):
    """One θ's part, for the rows of the outcome group. With weights w and horizons ν ≤ μ,

        Cov(θᵥ, θ′ᵤ) = Σ (w · vᵥ / Sᵥ) · (w′ · Sᵤ).

    With a competing event it is the sum of two such products, so the last two have every row
    twice. Pairs are at the last horizon. Each array is (pairs or points, rows).
    """

    pair_deviation: FloatArray  # w √v, whose Gram matrix is that of the pairs
    mean_as_earlier: FloatArray
    mean_as_later: FloatArray


def scaled_weight(
    evaluation: Evaluation, stage: int, total: FloatArray, added: FloatArray | float = 0.0
) -> FloatArray:
    """A stage's weight, with any `added`, over its `total`, times √(n / (n − p)).

    Models that have been fitted to the unit's n patients, with p terms, leave them too little
    variance. A row that stands for v patients gets √v, which gives the variance if none had missed
    a block.
    """
    spent = min(_terms_a_patient(evaluation, stage), 1 / ROWS_PER_PARAMETER)
    weight = root_weighted(evaluation.weight(stage) + added, evaluation.row_weights(stage))
    return weight / total / np.sqrt(1.0 - spent * (evaluation.spec.folds == 1))


def _terms_a_patient(evaluation: Evaluation, stage: int) -> float:
    """A regressed b has many terms, and one arm's patients. Other models have few, and both."""
    spec = evaluation.spec
    (unit,) = evaluation.units(stage)
    if spec.is_regression(stage):
        key = NestedKey.of(spec.fits, stage, unit.name, evaluation.estimand, refit=False)
        model, *_ = evaluation.predictor.fitted.nested(key)
        has_all = not (unit.is_pool or spec.subgroup)
        rows = len(evaluation.rows) if has_all else unit.arm_rows[evaluation.arms[stage]]
        if isinstance(model, Linear):
            return np.count_nonzero(model.coefficients.any(axis=0)) / rows
    return (len(nested_columns(evaluation.layout, stage)) + 2) / sum(unit.arm_rows)


def outcome_factors(evaluation: Evaluation, weight: FloatArray) -> OutcomeFactors:
    """`weight` (units…, 1, rows) is from `scaled_weight`."""
    rows = len(evaluation.rows)
    shares = evaluation.layout.pair_shares(evaluation.selection)
    of_pairs = np.broadcast_to(weight, (*shares.shape, 1, rows)).reshape(-1, rows)
    of_mean = shares.ravel() @ of_pairs
    followup = evaluation.followup(at_points=True)
    over_time = _of_incidence if followup.has_two_events else _of_survival
    variance, earlier, later = (
        each.reshape(len(evaluation.layout.points), -1) for each in over_time(followup)
    )
    copies = later.shape[1] // rows
    return OutcomeFactors(
        of_pairs * np.sqrt(np.maximum(variance[-1], 0.0)),
        np.tile(of_mean, copies) * earlier,
        np.tile(of_mean, copies) * later,
    )


def _of_survival(followup: FollowUp) -> tuple[FloatArray, FloatArray, FloatArray]:
    """By horizon: v, and its factors as the earlier and as the later of two horizons."""
    hazard = followup.exits().own
    inverse = followup.inverse_uncensored()
    at_risk = followup.risk().at_risk
    variance = followup.at_horizons(hazard_residual_variance(hazard, inverse, at_risk))
    spared = followup.at_horizons(survival(hazard), 1.0)
    spared = np.maximum(spared, _SMALLEST_SURVIVAL)
    return variance, variance / spared, spared


def _of_incidence(followup: FollowUp) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The same, from vᵥ + cᵥ (Fᵤ − Fᵥ) / Sᵥ = (vᵥ − cᵥ Fᵥ / Sᵥ) · 1 + (cᵥ / Sᵥ) · Fᵤ."""
    exits = followup.exits()
    inverse = followup.inverse_uncensored()
    by_interval = incidence_residual_variance(exits, inverse, followup.risk().at_risk)
    variance, product = map(followup.at_horizons, by_interval)
    free = followup.at_horizons(survival(exits.either), 1.0)
    product = product / np.maximum(free, _SMALLEST_SURVIVAL)
    risk = followup.at_horizons(incidence(exits))
    earlier = np.concatenate([variance - product * risk, product], axis=-1)
    return variance, earlier, np.concatenate([np.ones_like(risk), risk], axis=-1)


def nested_deviation(evaluation: Evaluation, stage: int) -> FloatArray:
    """What stands for the residual of an earlier stage: without μ, that itself."""
    if evaluation.spec.from_density(stage):
        return evaluation.mediator_deviation(stage)
    return evaluation.residual(stage)


def covariance_of_means(products: FloatArray, layout: Layout) -> FloatArray:
    """Return the means' covariance, from Σ `mean_as_earlier` × `mean_as_later` over all θ."""
    point = np.arange(len(products)) % len(layout.points)
    at_points = np.where(point[:, None] <= point, products, products.T)
    if layout.area is None:  # the points are the horizons
        return at_points
    to_horizons = np.kron(np.eye(len(layout.estimands)), layout.from_points)
    return to_horizons @ at_points @ to_horizons.T
