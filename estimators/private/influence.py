"""Each patient's terms of the one-step estimator, under the released models.

W is the target's density over that of the patient's own arm, which takes in U, π and ρ at once. Ω
is W · μₚ(M | a*, L) / μₖ(M | a, L), and b is linear in the fine terms of L.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.effects import Estimand
from estimators.formulas.survival import hazard_residual, survival
from estimators.private.sample import Forms, Sample
from estimators.private.terms import CENSORING, HAZARD

# Times the mean. It is the ordinary cap, √n · log(n) / 5, at about 400 patients. Noise grows with
# the largest weight, so here the cap does not grow with n.
LARGEST_WEIGHT = 25.0
# Higher than without privacy, for the same reason.
SMALLEST_UNCENSORED = 0.1


@dataclass(frozen=True, eq=False)
class SourceModels:
    """What one source needs. `own` has its coefficients by model, with a hazard only if it is an
    outcome source. `to_target` (arms, 1 + coarse terms) gives log W. `nested` (θ, outcome sources,
    terms) gives its b, if it is a mediator source."""

    forms: Forms
    own: dict[str, FloatArray]
    to_target: FloatArray
    mediator_sources: dict[str, FloatArray]  # by model, (sources, terms)
    outcome_sources: FloatArray  # their hazards, (sources, terms)
    nested: FloatArray | None


class Weights(NamedTuple):
    to_target: FloatArray  # W, (rows,)
    outcome: FloatArray  # Ω, (a*, mediator sources, rows)
    log_density: FloatArray  # of the row's own mediators, at its own site


def weights_of(sample: Sample, models: SourceModels) -> Weights:
    by_arm = models.to_target[:, :1] + models.to_target[:, 1:] @ sample.coarse
    log_weight = np.where(sample.arm == 1, by_arm[1], by_arm[0])
    own = _log_density(sample, models.forms, models.own, None)
    theirs = np.array(
        [_log_density(sample, models.forms, models.mediator_sources, x) for x in (0, 1)]
    )
    to_target, outcome = (
        np.exp(np.minimum(each, np.log(LARGEST_WEIGHT)))
        for each in (log_weight, log_weight + theirs - own)
    )
    return Weights(to_target, outcome, own)


def spared(sample: Sample, forms: Forms, hazards: FloatArray, arm: int | None) -> FloatArray:
    """S at the horizon, as (…, rows)."""
    return np.prod(1.0 - sample.predict(HAZARD, forms[HAZARD], hazards, arm), axis=-2)


def influence_terms(
    sample: Sample, models: SourceModels, estimands: tuple[Estimand, ...]
) -> FloatArray:
    """(terms, rows): Ω r for each θ and mediator source, then W (S − b) for each θ and outcome
    source, as far as the site has those roles. A row has none for a θ that uses the other arm."""
    weights = weights_of(sample, models)
    residual = None
    if HAZARD in models.own:
        residual = _hazard_residual(sample, models)
    deviations = nested_deviations(sample, models, estimands)
    return arranged(sample, estimands, weights.outcome, residual, weights.to_target, deviations)


def nested_deviations(
    sample: Sample, models: SourceModels, estimands: tuple[Estimand, ...]
) -> FloatArray | None:
    """S − b, as (θ, outcome sources, rows)."""
    if models.nested is None:
        return None
    arms = {estimand.arms[1] for estimand in estimands}
    by_arm = {arm: spared(sample, models.forms, models.outcome_sources, arm) for arm in arms}
    return np.array([by_arm[each.arms[1]] for each in estimands]) - models.nested @ sample.fine


def arranged(
    sample: Sample,
    estimands: tuple[Estimand, ...],
    outcome_weights: FloatArray,
    outcome_errors: FloatArray | None,
    mediator_weights: FloatArray,
    mediator_errors: FloatArray | None,
) -> FloatArray:
    """Weights times errors, in the order of `influence_terms`."""
    lines = []
    if outcome_errors is not None:
        for drawn, arm in (each.arms for each in estimands):
            lines.append(outcome_weights[drawn] * (outcome_errors * (sample.arm == arm)))
    if mediator_errors is not None:
        for estimand, errors in zip(estimands, mediator_errors, strict=True):
            lines.append(errors * (mediator_weights * (sample.arm == estimand.arms[0])))
    return np.vstack(lines)


def _hazard_residual(sample: Sample, models: SourceModels) -> FloatArray:
    hazard = sample.predict(HAZARD, models.forms[HAZARD], models.own[HAZARD])
    inverse = np.ones_like(hazard)
    if CENSORING in models.forms:
        uncensored = survival(
            sample.predict(CENSORING, models.forms[CENSORING], models.own[CENSORING])
        )
        inverse /= np.maximum(uncensored, SMALLEST_UNCENSORED)
    return hazard_residual(hazard, inverse, sample.risk(HAZARD))[-1]


def _log_density(
    sample: Sample, forms: Forms, coefficients: dict[str, FloatArray], arm: int | None
) -> FloatArray:
    """Of all the mediators, up to what every site and arm shares."""
    total = np.zeros(len(sample.arm))
    for place, response in enumerate(sample.responses):
        form = forms[str(place)]
        centre = sample.predict(str(place), form, coefficients[str(place)], arm)[..., 0, :]
        if form.variance is None:
            total = total + np.log(np.where(response > 0, centre, 1.0 - centre) + 1e-12)
        else:
            total = total - (response - centre) ** 2 / (2 * form.variance)
    return total
