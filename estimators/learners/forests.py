"""Random forests on the agreed grid, by default with the paper's settings."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isqrt
from typing import TYPE_CHECKING

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.learners.base import Fit, LearnerError, TrainingSet
from estimators.learners.glm import Glm
from estimators.models.newton import WEAK_PENALTY
from estimators.models.trees import Trees, distinct_rows, to_bins

if TYPE_CHECKING:
    from estimators.learners.growing import Nodes

# Records: the default of EconML's forests.
_MIN_SPLIT = 10
_HONEST_SHARE = 0.45  # of the records, for both of a tree's samples
_HONEST_BALANCE = 0.05  # the least share of a node in either child


@dataclass(frozen=True)
class Forest:
    """Breiman's forest, by scikit-learn's rules: each tree has a bootstrap sample, and each split
    tries the square root of the number of columns."""

    trees: int = 500
    depth: int = 10
    min_leaf: int = 20

    def fit(self, training: TrainingSet) -> Fit:
        if training.is_trivial:
            return Glm(WEAK_PENALTY).fit(training)
        bins, cell = distinct_rows(to_bins(training.x))
        weights = np.ones(len(cell)) if training.weights is None else training.weights
        y = np.array(np.vstack([weights, weights * training.y]).T, order="C")
        rng = np.random.default_rng(training.seed)
        min_leaf = training.leaf_records(self.min_leaf)
        return Fit(_averaged(list(self._grow(np.ascontiguousarray(bins), cell, y, min_leaf, rng))))

    def _grow(
        self, bins: IntArray, cell: IntArray, y: FloatArray, min_leaf: int, rng: np.random.Generator
    ) -> Iterator["Nodes"]:
        from estimators.learners.growing import Rules, bootstrap_totals, grow

        rules = Rules(self.depth, min_leaf, _MIN_SPLIT, 0.0, isqrt(len(bins)))
        for _ in range(self.trees):
            sample = bootstrap_totals(cell, y, bins.shape[1], rng)
            yield grow(bins, sample, sample, rules, rng)


@dataclass(frozen=True)
class HonestForest(Forest):
    """Wager and Athey's forest, by EconML's rules, for b: each tree chooses its splits on one
    subsample, among all columns, and takes its leaves' values from another."""

    def fit(self, training: TrainingSet) -> Fit:
        if training.binary:
            raise LearnerError("an honest forest is a regression: use it for `nested` alone")
        return super().fit(training)

    def _grow(
        self, bins: IntArray, cell: IntArray, y: FloatArray, min_leaf: int, rng: np.random.Generator
    ) -> Iterator["Nodes"]:
        from estimators.learners.growing import Rules, grow, subsample_totals

        rules = Rules(self.depth, min_leaf, _MIN_SPLIT, _HONEST_BALANCE, len(bins))
        order = np.arange(len(y))
        used = max(int(_HONEST_SHARE * len(y)), 1)
        for _ in range(self.trees):
            splitting = subsample_totals(cell, y, bins.shape[1], order, 0, used // 2, rng)
            valuing = subsample_totals(cell, y, bins.shape[1], order, used // 2, used, rng)
            yield grow(bins, splitting, valuing, rules, rng)


def _averaged(trees: list["Nodes"]) -> Trees:
    sizes = [len(tree.left) for tree in trees]
    roots = np.cumsum([0, *sizes[:-1]])
    column, threshold, left, right, values = map(np.concatenate, zip(*trees, strict=True))
    offset = np.repeat(roots, sizes)
    mean = values / len(trees)
    return Trees(roots, column, threshold, left + offset, right + offset, mean, "identity")
