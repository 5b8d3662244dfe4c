"""The sandwich of the parametric estimators, kept in blocks.

A row's influence on θ is its direct term plus, for each model that it helped to fit,
(∂θ/∂β) · information⁻¹ · score. A pair depends on its own units' models and on U and V, so a
derivative is stored by stage, with each unit's own parameters along the last axis.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from estimators.arrays import FloatArray
from estimators.evaluation import SMALLEST_UNCENSORED, Evaluation
from estimators.models.basis import design
from estimators.models.linear import Linear
from estimators.nuisance import Piecewise
from estimators.recipe import Factor, Nuisance


def linear_pieces(model: Piecewise) -> Iterator[tuple[int, Linear, slice]]:
    """Each piece of a parametric nuisance, with its place among the nuisance's parameters."""
    start = 0
    for piece in model.pieces.names:
        linear = cast(Linear, model.models[piece])
        yield piece, linear, slice(start, start + len(linear.terms))
        start += len(linear.terms)


def parameter_count(model: Piecewise | Linear) -> int:
    if isinstance(model, Linear):
        return model.coefficients.size
    return sum(len(linear.terms) for _, linear, _ in linear_pieces(model))


def derivatives(
    estimator: str, evaluation: Evaluation, stage: int, influence: FloatArray, summand: FloatArray
) -> Iterator[tuple[Nuisance, str | None, int | None, FloatArray]]:
    """∂θ/∂β from one group's rows, as (nuisance, unit, unit's stage, derivative).

    `influence` is weight × (residual − centre) / scale, and `summand` is weight × the survival
    or the weighted survivors, over the scale. A derivative is (units…, horizons, parameters).
    """
    recipe, outcome = evaluation.recipe, evaluation.outcome
    if estimator != "gformula":
        if recipe.truncate:
            free = evaluation.untruncated_weight(stage) < evaluation.weight_cap(stage)
            influence = influence * free
        for factor in recipe.weight_factors(stage):
            yield from _through_weight(evaluation, factor, influence)
    if estimator == "ipcw":
        if recipe.truncate:
            floored = evaluation.uncensored()[..., int(recipe.printed_ipcw) :, :]
            summand = summand * (evaluation.at_horizons(floored) > SMALLEST_UNCENSORED)
        yield from _through_product(evaluation, "censoring", summand, int(recipe.printed_ipcw))
    elif stage == outcome - 1:
        yield from _through_product(evaluation, "hazard", -summand, 0)


def _through_weight(
    evaluation: Evaluation, factor: Factor, influence: FloatArray
) -> Iterator[tuple[Nuisance, str | None, int | None, FloatArray]]:
    predictor, (kind, depth), stage = evaluation.predictor, factor.nuisance, factor.stage
    x = predictor.features(depth)
    if kind == "membership":
        model, chances = predictor.lookup("membership", depth), predictor.membership(depth)
        matrix = design(model.terms, x)
        classes = evaluation.chain.classes[depth]
        blocks = []
        for index, unit in enumerate([None] if stage is None else evaluation.units(stage)):
            own = [0] if unit is None else list(classes[unit])
            slope = -chances
            slope[own] += chances[own] / chances[own].sum(axis=0)
            part = influence if stage is None else influence.take([index], axis=stage)
            by_class = (part[..., None, :] * slope[1:]) @ matrix.T
            blocks.append(factor.power * by_class.reshape(*part.shape[:-1], -1))
        yield factor.nuisance, None, None, np.concatenate(blocks, axis=stage or 0)
        return
    assert stage is not None
    outcome = evaluation.arms[stage] if kind == "treatment" else 1
    arm = 0 if kind == "treatment" else evaluation.arms[stage]
    for index, unit in enumerate(evaluation.units(stage)):
        (model,) = predictor.lookup(kind, depth, unit)
        part = influence.take([index], axis=stage)
        result = np.zeros((*part.shape[:-1], parameter_count(model)))
        slope = factor.power * (outcome - predictor.chance(factor.nuisance, unit, arm))
        for _, place, matrix in _designs(model, x, arm):
            result[..., place] = (part * slope) @ matrix.T
        yield factor.nuisance, unit, stage, result


def _through_product(
    evaluation: Evaluation, kind: str, summand: FloatArray, further: int
) -> Iterator[tuple[Nuisance, str, int, FloatArray]]:
    """Through a product of 1 − chance over the intervals up to each horizon, and `further`."""
    predictor, stage, arm = evaluation.predictor, evaluation.outcome, evaluation.arms[-1]
    horizons = np.array(evaluation.chain.horizons) + further
    for index, unit in enumerate(evaluation.units(stage)):
        (model,) = predictor.lookup(kind, stage, unit)
        chance = predictor.chance((kind, stage), unit, arm)
        part = summand.take([index], axis=stage)
        result = np.zeros((*part.shape[:-1], parameter_count(model)))
        for interval, place, matrix in _designs(model, predictor.features(stage), arm):
            result[..., place] += (part @ (matrix * chance[interval]).T) * (horizons > interval)[
                :, None
            ]
        yield (kind, stage), unit, stage, result


def _designs(model: Piecewise, x: FloatArray, arm: int) -> Iterator[tuple[int, slice, FloatArray]]:
    """For each modelled interval of an arm: its parameters' place, and its design matrix."""
    pieces = {piece: (linear, place) for piece, linear, place in linear_pieces(model)}
    for interval in np.flatnonzero(np.isnan(model.pieces.fixed[arm])).tolist():
        linear, place = pieces[model.pieces.of(arm, interval)]
        extras = model.pieces.extras(np.full(x.shape[1], arm), np.full(x.shape[1], interval))
        yield interval, place, design(linear.terms, np.vstack([x, extras]))
