"""What the hazard's own error adds to the variance, where the weights fall short.

The outcome weights Ω should give a source's patients the other arm's mediators. Where few patients
lie in that direction they do so only in part, and the fitted hazard carries the estimate the rest
of the way. Its slope in the mediators is itself a weighted sum of the residuals, so the estimate
is, to first order, that of the weights

    Ω + (s / v) · ψᵀH⁻¹d,   with d = E[s ψ] under the wanted law, less Σ Ω s ψ.

Here ψ has 1, the mediators, their squares and their products that the sites agreed on; s = S log S
is the slope of S in the log hazard; v is S (1 − S); and H = Σ s² ψψᵀ / v. With enough patients d
vanishes, and these are Ω again.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import root_weighted
from estimators.estimand.layout import Layout
from estimators.formulas.evaluation import Evaluation
from estimators.models.basis import Factor, Term, as_terms, design, polynomial_terms, with_role
from estimators.models.linear import Linear
from estimators.models.newton import WEAK_PENALTY, invert
from estimators.nuisances.fitted import NuisanceKey

# The precision of a square or a product, which the other arm also informs, as a share of its own.
_FROM_OTHER_ARM = 1.0
_EDGE = 1e-9  # keeps log S, and log S / (1 − S), finite


class Reach(NamedTuple):
    """Over an outcome group: Σ Ω, Σ Ω s ψ and H, for the mean of Ω over the mediator sources."""

    weight: FloatArray
    moments: FloatArray
    information: FloatArray


def mediator_terms(layout: Layout) -> list[Term]:
    """ψ, in the hazard's columns."""
    columns = layout.chain[-1].model("hazard").columns(layout.columns)
    places = with_role(columns, "mediator")
    squares = [(Factor(j), Factor(j)) for j in places if columns[j].continuous]
    products = [
        term
        for term in as_terms(layout.hazard_terms)
        if len({factor.column for factor in term}) > 1
        and term[-1].column < len(columns)  # and so is not the arm
        and any(factor.column in places for factor in term)
    ]
    return [(), *((Factor(j),) for j in places), *squares, *products]


def mediator_design(evaluation: Evaluation) -> FloatArray:
    """ψ, as (terms, rows)."""
    layout = evaluation.layout
    x = layout.chain[-1].model("hazard").features(evaluation.rows.x, layout.columns)
    return design(mediator_terms(layout), x)


def slope_and_variance(evaluation: Evaluation) -> tuple[FloatArray, FloatArray]:
    """s and v at the main horizon, as (units…, 1, rows)."""
    spared = evaluation.regression(evaluation.outcome_stage)[..., -1:, :].clip(_EDGE, 1 - _EDGE)
    return spared * np.log(spared), spared * (1.0 - spared)


def over_mediator_sources(evaluation: Evaluation, values: FloatArray) -> FloatArray:
    """From (units…, 1, rows) to (outcome units, rows), by the selected units' shares."""
    layout = evaluation.layout
    values = np.broadcast_to(values[..., 0, :], (*evaluation.shape, values.shape[-1]))
    *mediator_roles, _ = zip(layout.suppliers.values(), evaluation.selection, strict=True)
    for units, chosen in mediator_roles:
        values = np.tensordot([unit.share for unit in units[chosen]], values, axes=1)
    return values


def extrapolating_coefficients(
    terms: Sequence[Term], is_curved: bool, wanted: FloatArray, reach: Reach
) -> FloatArray:
    """H⁻¹d, where `wanted` is E[s ψ]. Squares and products count if the hazard `is_curved`."""
    is_further = np.array([len(term) > 1 for term in terms])
    used = np.flatnonzero(~is_further | is_curved)
    information = reach.information[np.ix_(used, used)] + WEAK_PENALTY * np.eye(len(used))
    information += np.diag(_FROM_OTHER_ARM * is_further[used] / invert(information).diagonal())
    coefficients = np.zeros(len(terms))
    coefficients[used] = invert(information) @ (reach.weight * wanted - reach.moments)[used]
    return coefficients


def has_curve(evaluation: Evaluation) -> bool:
    """Whether the outcome unit's hazard has more than main effects of a mediator."""
    nuisance = evaluation.chain[-1].model("hazard")
    (unit,) = evaluation.units(evaluation.outcome_stage)
    key = NuisanceKey(evaluation.spec.fits, nuisance, unit.name)
    fitted, *_ = evaluation.predictor.fitted.binary(key)
    columns = fitted.strata.columns(evaluation.layout.columns)
    main = polynomial_terms(columns, 1)
    return any(
        columns[factor.column].role == "mediator"
        for model in fitted.models.values()
        for term in cast(Linear, model).terms
        if term not in main
        for factor in term
    )


def extrapolating_weight(evaluation: Evaluation, wanted: FloatArray, reach: Reach) -> FloatArray:
    """What is added to Ω, as (units…, 1, rows)."""
    terms = mediator_terms(evaluation.layout)
    coefficients = extrapolating_coefficients(terms, has_curve(evaluation), wanted, reach)
    slope, variance = slope_and_variance(evaluation)
    return slope / variance * (coefficients @ mediator_design(evaluation))


def reach_by_row(evaluation: Evaluation) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each row's Ω, its Ω s ψ, and a factor of its part of H."""
    stage = evaluation.outcome_stage
    matrix = mediator_design(evaluation)
    slope, variance = (each.ravel() for each in slope_and_variance(evaluation))
    (weight,) = over_mediator_sources(evaluation, evaluation.summing_weight(stage))
    factor = root_weighted(matrix * slope / np.sqrt(variance), evaluation.row_weights(stage))
    return weight, matrix * (weight * slope), factor
