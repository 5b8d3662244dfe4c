"""Out-of-fold predictions of every unit's models on one set of rows."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.cache import Cache
from estimators.chain import Chain
from estimators.cohort import Cohort
from estimators.nuisance import history
from estimators.recipe import Nuisance, Recipe

T = TypeVar("T")

Key = tuple[Any, ...]
"""Names a fitted thing: the recipe's number, a kind, and whatever tells those of a kind apart."""


class Predictor:
    """Evaluates the models of one recipe. A model is stored once for each fold, or just once."""

    def __init__(
        self,
        chain: Chain,
        recipe: Recipe,
        number: int,
        fitted: Mapping[Key, Any],
        rows: Cohort,
        cache: Cache,
        name: Hashable,
    ) -> None:
        self.chain, self.recipe, self.rows = chain, recipe, rows
        self._number, self._fitted, self._cache, self._name = number, fitted, cache, name

    def lookup(self, *key: Any) -> Any:
        return self._fitted[(self._number, *key)]

    def remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        return self._cache.get((self._number, self._name, key), compute)

    def features(self, depth: int) -> FloatArray:
        return self.rows.x[: len(history(self.chain.columns, depth))]

    def membership(self, depth: int) -> FloatArray:
        """U or V, as (classes, rows)."""
        model = self.lookup("membership", depth)
        return self.remember(("membership", depth), lambda: model.predict(self.features(depth)))

    def chance(
        self, nuisance: Nuisance, unit: str, arm: int, mediator: int | None = None
    ) -> FloatArray:
        """A binary nuisance (intervals, rows), optionally with the binary mediator set."""
        models = self.lookup(*nuisance, unit)

        def compute() -> FloatArray:
            return self.out_of_fold(models, nuisance[1], lambda m, x: m.predict(x, arm), mediator)

        return self.remember((nuisance, unit, arm, mediator), compute)

    def out_of_fold(
        self,
        models: Sequence[T],
        depth: int,
        predict: Callable[[T, FloatArray], FloatArray],
        mediator: int | None = None,
    ) -> FloatArray:
        """Predict each row with the model that did not see its fold."""
        width = len(self.features(depth))

        def on(model: T, x: FloatArray) -> FloatArray:
            if mediator is not None:
                x = x.copy()
                x[width - 1] = mediator
            return predict(model, x[:width])

        if len(models) == 1:
            return on(models[0], self.rows.x)
        by_fold, back = self._by_fold
        parts = [on(model, x) for model, x in zip(models, by_fold, strict=True) if x.shape[1]]
        return np.concatenate(parts, axis=1).take(back, axis=1)

    @cached_property
    def _by_fold(self) -> tuple[list[FloatArray], IntArray]:
        """The features of each fold, and the order that puts their concatenation back."""
        fold = self.rows.folds[self.recipe.split]
        rows = [np.flatnonzero(fold == index) for index in range(self.recipe.folds)]
        back = np.empty(len(fold), dtype=np.int64)
        back[np.concatenate(rows)] = np.arange(len(fold))
        return [self.rows.x.take(chosen, axis=1) for chosen in rows], back
