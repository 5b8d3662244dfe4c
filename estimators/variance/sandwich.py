"""The sandwich of the parametric estimators: how θ moves with each fitted model.

A row's influence on θ is its direct term plus, for each model that it helped to fit,
(∂θ/∂β) · information⁻¹ · score. A pair depends on its own units' models and on U and V, so a
derivative is kept by stage, with each unit's own parameters along the last axis.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.layout import Layout
from estimators.formulas.evaluation import Evaluation
from estimators.formulas.incidence import Exits, incidence, incidence_slope
from estimators.formulas.targeting import reaching
from estimators.models.basis import design
from estimators.models.linear import Linear
from estimators.nuisances.fitted import NuisanceKey
from estimators.nuisances.model_set import Need
from estimators.nuisances.ratios import Power
from estimators.nuisances.strata import StratifiedModel


class Slope(NamedTuple):
    """A part of ∂θ/∂β: Σ over rows of `values` (anything…, rows) times `terms` (terms, rows).

    It belongs at index `at` of a (units…, horizons, parameters) array, which for U and V is
    (units…, horizons, classes, terms). `stage` is where the model's unit serves; None for U and V.
    """

    model: NuisanceKey
    stage: int | None
    terms: FloatArray
    values: FloatArray
    at: tuple[Any, ...]


class StratumParameters(NamedTuple):
    """One stratum's model, and the place of its parameters among those of the whole nuisance."""

    model: Linear
    place: slice


def parameters_by_stratum(model: StratifiedModel | Linear) -> dict[int, StratumParameters]:
    """The parts of a parametric nuisance. U and V have one, unless all sites share a class."""
    if isinstance(model, Linear):
        size = model.coefficients.size
        return {0: StratumParameters(model, slice(0, size))} if size else {}
    found = {}
    start = 0
    for stratum in model.strata.modelled:
        linear = cast(Linear, model.models[stratum])
        found[stratum] = StratumParameters(linear, slice(start, start + len(linear.terms)))
        start += len(linear.terms)
    return found


def parameter_count(model: StratifiedModel | Linear) -> int:
    return sum(part.model.coefficients.size for part in parameters_by_stratum(model).values())


def through_weight(evaluation: Evaluation, stage: int, influence: FloatArray) -> Iterator[Slope]:
    """∂/∂β of Σ w·r is Σ w·r · ∂log w/∂β, where `influence` is w·r. A capped weight stays put."""
    if evaluation.spec.truncate:
        free = evaluation.untruncated_weight(stage) < evaluation.weight_cap(stage)
        influence = influence * free
    for power in evaluation.spec.weight(stage).powers:
        through = _through_membership if power.nuisance.is_membership else _through_binary
        yield from through(evaluation, power, influence)


def through_survival(evaluation: Evaluation, weight: FloatArray) -> Iterator[Slope]:
    """∂/∂β of Σ `weight` · S, or with a competing event of Σ `weight` · (1 − F)."""
    spec = evaluation.spec
    stage = evaluation.outcome_stage
    layout = evaluation.layout
    weight = weight[..., -1:, :]  # it is the same at every horizon
    if not spec.chain.competing:
        spared = evaluation.followup(at_points=True).spared()
        yield from through_product(evaluation, spec.hazards[0], -weight * spared)
        return
    predictor = evaluation.predictor
    arm = evaluation.arms[stage]
    competing = evaluation.estimand.competing
    ends = np.array(layout.points)
    weight = np.broadcast_to(weight, (*evaluation.shape, len(ends), len(evaluation.rows)))
    for index, unit in enumerate(evaluation.units(stage)):
        hazards = {
            nuisance: predictor.probability(nuisance, unit, arm) for nuisance, _ in spec.hazards
        }
        first, second = hazards.values()
        cumulative = incidence(Exits.of(first, second, competing))
        part = weight.take([index], axis=evaluation.layout.axes[stage])
        for nuisance, hazard in hazards.items():
            key = NuisanceKey(spec.fits, nuisance, unit.name)
            (model,) = predictor.fitted.binary(key)
            is_own = nuisance.competing == competing
            for t, place, matrix in _designs(model, predictor.features(stage), arm):
                slope = incidence_slope(cumulative, t, hazard[t], is_own, nuisance.competing)
                reached = reaching(layout.points, t)
                values = -part[..., reached, :] * slope[ends[reached] - 1 - t]
                values, reached = _at_horizons(layout, values, reached)
                yield Slope(key, stage, matrix, values, (..., reached, place))


def through_product(
    evaluation: Evaluation, need: Need, summand: FloatArray, further: int = 0
) -> Iterator[Slope]:
    """∂/∂β of Σ `summand`, which is by point and proportional to 1 / Πₜ (1 − hazardₜ).

    The product runs over the intervals up to each horizon, and `further` ones beyond. That of
    censoring stops where the row's own follow-up does.
    """
    predictor = evaluation.predictor
    stage = evaluation.outcome_stage
    arm = evaluation.arms[stage]
    for index, unit in enumerate(evaluation.units(stage)):
        key = NuisanceKey(evaluation.spec.fits, need.nuisance, unit.name)
        (model,) = predictor.fitted.binary(key)
        hazard = predictor.probability(need.nuisance, unit, arm)
        if need.nuisance.kind == "censoring":
            hazard = hazard * (evaluation.rows.last > np.arange(len(hazard))[:, None])
        part = summand.take([index], axis=evaluation.layout.axes[stage])
        for interval, place, matrix in _designs(model, predictor.features(stage), arm):
            reached = reaching(evaluation.layout.points, interval - further)
            values, reached = _at_horizons(evaluation.layout, part[..., reached, :], reached)
            yield Slope(key, stage, matrix * hazard[interval], values, (..., reached, place))


def _at_horizons(layout: Layout, values: FloatArray, points: slice) -> tuple[FloatArray, slice]:
    """Take values at some of a layout's points to the horizons that those bear on."""
    if layout.area is None:
        return values, points
    return layout.from_points[:, points] @ values, slice(None)


def _through_membership(
    evaluation: Evaluation, power: Power, influence: FloatArray
) -> Iterator[Slope]:
    predictor = evaluation.predictor
    layout = evaluation.layout
    depth = power.nuisance.depth
    key = NuisanceKey(evaluation.spec.fits, power.nuisance)
    model = predictor.fitted.membership(key)
    probabilities = predictor.membership(power.nuisance)
    if not model.coefficients.size:
        return
    matrix = design(model.terms, predictor.features(depth))

    def slope(classes: list[int], at: tuple[slice, ...]) -> Slope:
        by_class = -probabilities
        by_class[classes] += probabilities[classes] / probabilities[classes].sum(axis=0)
        values = influence[at][..., None, :] * (power.exponent * by_class[1:])
        return Slope(key, None, matrix, values, at)

    if power.stage is None:
        yield slope(layout.target_classes(evaluation.spec.subgroup), ())
        return
    before = (slice(None),) * layout.axes[power.stage]
    for index, unit in enumerate(evaluation.units(power.stage)):
        yield slope(layout.classes_of(unit, depth), (*before, slice(index, index + 1)))


def _through_binary(evaluation: Evaluation, power: Power, influence: FloatArray) -> Iterator[Slope]:
    predictor = evaluation.predictor
    nuisance = power.nuisance
    stage = power.stage
    assert stage is not None
    of_treatment = nuisance.kind == "treatment"
    outcome = evaluation.arms[stage] if of_treatment else 1
    arm = 0 if of_treatment else evaluation.arms[stage]
    for index, unit in enumerate(evaluation.units(stage)):
        key = NuisanceKey(evaluation.spec.fits, nuisance, unit.name)
        (model,) = predictor.fitted.binary(key)
        part = influence.take([index], axis=evaluation.layout.axes[stage])
        score = power.exponent * (outcome - predictor.probability(nuisance, unit, arm))
        for _, place, matrix in _designs(model, predictor.features(nuisance.depth), arm):
            yield Slope(key, stage, matrix, part * score, (..., place))


def _designs(
    model: StratifiedModel, x: FloatArray, arm: int
) -> Iterator[tuple[int, slice, FloatArray]]:
    """For each modelled interval of an arm: its parameters' place, and its design matrix."""
    parameters = parameters_by_stratum(model)
    strata = model.strata
    for interval in np.flatnonzero(np.isnan(strata.fixed[arm])).tolist():
        linear, place = parameters[strata.stratum_of(arm, interval)]
        extras = strata.extras(np.full(x.shape[1], arm), np.full(x.shape[1], interval))
        yield interval, place, design(linear.terms, np.vstack([x, extras]))
