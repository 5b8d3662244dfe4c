"""The terms of the private models, each with what its release and its prior need to know."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.private.marginals import Marginal

HAZARD = "hazard"
CENSORING = "censoring"
# Over the continuous covariates. Each term takes a part of the budget, so their sum is capped.
_ALL_WAVES = 96
# Frequencies: for one covariate, for the weights, for a mediator and for time. The first resolves a
# step to about 3% of the patients.
_MOST_WAVES = 32
_COARSE_WAVES = 7
_MEDIATOR_WAVES = 4
_TIME_WAVES = 3
# Linear features. Their ten products already outnumber them twice.
_MOST_CROSSED = 5


class TermKind(NamedTuple):
    """`emphasis` multiplies a term in a release, so that noise falls where it matters least. `size`
    and `spread` are the prior deviations of its coefficient, in common and between sites."""

    emphasis: float
    size: float
    spread: float


# These are judgements of what clinical data are like, as log odds ratios for a standard deviation.
# The data retune each `size`. A term that is expected to be smaller gets less of the budget.
_KEY = TermKind(emphasis=1.0, size=1.0, spread=0.4)  # the intercept, treatment and mediators
_LINEAR = TermKind(emphasis=0.8, size=0.4, spread=0.1)
_PRODUCT = TermKind(emphasis=0.35, size=0.15, spread=0.04)
_MEDIATOR_BY_ARM = TermKind(emphasis=0.8, size=0.2, spread=0.2)  # small, but part of the effect
_OVER_TIME = TermKind(emphasis=0.4, size=0.2, spread=0.15)  # beyond the offsets that sites share


class TermBlock(NamedTuple):
    """Terms (terms, rows) whose coefficients share one tuned variance."""

    values: FloatArray
    kind: TermKind


class Prior(NamedTuple):
    """By term."""

    emphasis: FloatArray
    size: FloatArray
    spread: FloatArray
    block: IntArray

    @classmethod
    def of(cls, blocks: Sequence[TermBlock]) -> "Prior":
        number = np.repeat(np.arange(len(blocks)), [len(each.values) for each in blocks])
        emphasis, size, spread = np.array([each.kind for each in blocks]).reshape(-1, 3)[number].T
        return cls(emphasis, size, spread, number)


def stacked(blocks: Sequence[TermBlock], rows: int) -> FloatArray:
    return np.vstack([np.zeros((0, rows)), *(block.values for block in blocks)])


@dataclass(frozen=True, eq=False)
class Basis:
    covariates: tuple[Marginal, ...]
    mediators: tuple[Marginal, ...]
    intervals: int

    @cached_property
    def over_time(self) -> TermBlock:
        """(terms, intervals)."""
        frequencies = np.arange(1, min(self.intervals - 1, _TIME_WAVES) + 1)[:, None]
        middles = (np.arange(self.intervals) + 0.5) / self.intervals
        return TermBlock(np.cos(np.pi * frequencies * middles), _OVER_TIME)


class CovariateTerms:
    """Of some rows, whose values are `x` (covariates, rows)."""

    def __init__(self, basis: Basis, x: FloatArray) -> None:
        self.rows = x.shape[1]
        pairs = list(zip(basis.covariates, x, strict=True))
        self.linear = [TermBlock(marginal.linear(values), _LINEAR) for marginal, values in pairs]
        self._continuous = [(each, values) for each, values in pairs if each.is_continuous]
        self._highest = int(np.clip(_ALL_WAVES // max(len(self._continuous), 1), 3, _MOST_WAVES))
        self._are_few = sum(len(block.values) for block in self.linear) <= _MOST_CROSSED

    @cached_property
    def coarse(self) -> list[TermBlock]:
        """For the weights and for censoring."""
        crossed = combinations(self.linear, 2) if self._are_few else ()
        products = [np.vstack([line * y.values for line in x.values]) for x, y in crossed]
        waves = [block for block, lowest in self._octaves if lowest <= _COARSE_WAVES]
        return [*self.linear, *(TermBlock(each, _PRODUCT) for each in products), *waves]

    @cached_property
    def fine(self) -> list[TermBlock]:
        return [*self.coarse, *(block for block, lowest in self._octaves if lowest > _COARSE_WAVES)]

    def crossed_with(self, values: FloatArray) -> list[TermBlock]:
        lines = stacked(self.linear, self.rows)
        return [TermBlock(lines * values, _PRODUCT)] if self._are_few else []

    @cached_property
    def _octaves(self) -> list[tuple[TermBlock, int]]:
        return [
            each for x, values in self._continuous for each in _octaves(x, values, self._highest)
        ]


def _octaves(
    marginal: Marginal, values: FloatArray, highest: int
) -> Iterator[tuple[TermBlock, int]]:
    """With their lowest frequency. A step's coefficients fall as 1 / f, and so does the prior."""
    waves = marginal.waves(values, highest)
    lowest = 2
    while lowest < highest:
        middle = 1.4 * lowest
        kind = TermKind(
            emphasis=0.6 / middle**0.5, size=_LINEAR.size / middle, spread=_LINEAR.spread / middle
        )
        yield TermBlock(waves[lowest - 2 : 2 * lowest - 2], kind), lowest
        lowest *= 2


def model_terms(
    model: str, basis: Basis, covariates: CovariateTerms, arm: FloatArray, mediators: FloatArray
) -> list[TermBlock]:
    """`model` is `HAZARD`, `CENSORING`, or a mediator's place. That is given those before it."""
    sign = 2.0 * arm - 1.0
    known = len(mediators) if model in (HAZARD, CENSORING) else int(model)
    given = list(zip(basis.mediators[:known], mediators, strict=False))
    linear = [marginal.linear(values)[:1] for marginal, values in given]
    blocks = [TermBlock(each, _KEY) for each in (np.ones((1, len(sign))), sign[None], *linear)]
    if model == CENSORING:
        return [*blocks, *covariates.coarse]
    blocks += [TermBlock(each * sign, _MEDIATOR_BY_ARM) for each in linear]
    blocks += [block for each in (sign, *linear) for block in covariates.crossed_with(each)]
    for marginal, values in (pair for pair in given if pair[0].is_continuous):
        blocks += [block for block, _ in _octaves(marginal, values, _MEDIATOR_WAVES + 1)]
    return [*blocks, *covariates.fine]
