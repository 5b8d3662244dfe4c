"""The sandwich of the parametric estimators, kept in blocks.

A row's influence on θ is its direct term plus, for each model that it helped to fit,
(∂θ/∂β) · information⁻¹ · score. A pair depends on its own units' models and on U and V, so a
derivative is stored by stage, with each unit's own parameters along the last axis.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import cast

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.cohort import Column
from estimators.evaluation import SMALLEST_UNCENSORED, Evaluation
from estimators.models.basis import Term, design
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


def borrowing_maps(terms: Sequence[Term], columns: Sequence[Column], sites: int) -> FloatArray:
    """Matrices (sites, terms, parameters) from shared parameters to each site's coefficients.

    Every site after the first has its own intercept and its own effects of treatment and
    mediators, so that borrowing does not erase the heterogeneity under study.
    """
    own = [
        index
        for index, term in enumerate(terms)
        if all(columns[f[0]].role in ("arm", "mediator") and f[1] == "linear" for f in term)
    ]
    maps = np.zeros((sites, len(terms), len(terms) + (sites - 1) * len(own)))
    maps[:, :, : len(terms)] = np.eye(len(terms))
    shared = np.zeros(len(terms), dtype=bool)
    shared[own] = True
    for site in range(1, sites):
        maps[site, shared, : len(terms)] = 0.0
        maps[site, own, len(terms) + (site - 1) * len(own) + np.arange(len(own))] = 1.0
    return maps


@dataclass(frozen=True, eq=False)
class Loading:
    """How one block of a row's terms moves some cells: (cells, block), or None for one to one."""

    name: Hashable
    cells: IntArray
    matrix: FloatArray | None

    @property
    def width(self) -> int:
        return len(self.cells) if self.matrix is None else self.matrix.shape[1]

    def sorted(self) -> "Loading":
        """The same with ascending cells, each once."""
        assert self.matrix is not None
        cells, place = np.unique(self.cells, return_inverse=True)
        matrix = np.zeros((len(cells), self.width))
        np.add.at(matrix, place, self.matrix)
        return Loading(self.name, cells, matrix)


def assemble(size: int, sites: Iterable[tuple[Sequence[Loading], FloatArray]]) -> FloatArray:
    """The covariance Σₛ Lₛ Bₛ Lₛᵀ, from each site's loadings and Gram matrix of its row terms.

    Blocks with one name, such as U's scores, are summed over sites before their last product.
    """
    result = np.zeros((size, size))
    shared: dict[Hashable, tuple[Loading, FloatArray]] = {}
    for loadings, gram in sites:
        if len(loadings) == 1 and loadings[0].matrix is None:
            cells = loadings[0].cells
            result[np.ix_(cells, cells) if len(cells) < size else ...] += gram
            continue
        edges = np.cumsum([0] + [loading.width for loading in loadings])
        blocks = [slice(*pair) for pair in pairwise(edges)]
        left = np.zeros((size, len(gram)))
        for loading, block in zip(loadings, blocks, strict=True):
            left[loading.cells] += (
                gram[block] if loading.matrix is None else loading.matrix @ gram[block]
            )
        for loading, block in zip(loadings, blocks, strict=True):
            if loading.matrix is None:
                result[:, loading.cells] += left[:, block]
            elif len(loading.cells) < size:
                result[:, loading.cells] += left[:, block] @ loading.matrix.T
            else:
                _, total = shared.setdefault(
                    loading.name, (loading, np.zeros((size, loading.width)))
                )
                total += left[:, block]
    for loading, total in shared.values():
        assert loading.matrix is not None
        result += total @ loading.matrix.T
    return result


def pack(gram: FloatArray) -> FloatArray:
    """The lower triangle of a symmetric matrix, row by row."""
    return gram[np.tri(len(gram), dtype=bool)]


def unpack(packed: FloatArray) -> FloatArray:
    size = int(np.sqrt(2 * len(packed)))
    result, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    result[lower] = packed
    result.T[lower] = packed
    return result
