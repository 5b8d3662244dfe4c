"""Out-of-fold predictions of every unit's models on one set of rows."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.cohort import Cohort, features
from estimators.estimand.layout import Layout, Unit
from estimators.estimand.nuisance import Nuisance
from estimators.nuisances.cache import Cache
from estimators.nuisances.fitted import FittedModels, NuisanceKey
from estimators.nuisances.model_set import ModelSet

T = TypeVar("T")


class Predictor:
    """Evaluates the models of one specification. `name` tells its rows apart within `cache`,
    and `site` says whose they are."""

    def __init__(
        self,
        layout: Layout,
        spec: ModelSet,
        fitted: FittedModels,
        rows: Cohort,
        min_cell: int,
        cache: Cache,
        name: Hashable,
        site: str,
    ) -> None:
        self.layout = layout
        self.spec = spec
        self.fitted = fitted
        self.rows = rows.completed(spec.imputation)
        self.min_cell = min_cell
        self.site = site
        self._cache = cache
        self._name = name

    def remember(self, key: Hashable, compute: Callable[[], T], dear: bool = False) -> T:
        return self._cache.get((self.spec.number, self._name, key), compute, dear)

    def features(self, depth: int) -> FloatArray:
        return features(self.rows.x, self.layout.columns, depth)

    def membership(self, nuisance: Nuisance) -> FloatArray:
        """U or V, as (classes, rows)."""

        def compute() -> FloatArray:
            model = self.fitted.membership(NuisanceKey(self.spec.fits, nuisance))
            return model.predict(self.features(nuisance.depth))

        return self.remember(nuisance, compute)

    def probability(
        self, nuisance: Nuisance, unit: Unit, arm: int, mediator: int | None = None
    ) -> FloatArray:
        """A binary nuisance (intervals, rows), optionally with the binary mediator set."""
        key = NuisanceKey(self.spec.fits, nuisance, unit.name, self.spec.main_effects_alone)
        models = self.fitted.binary(key)
        return self.out_of_fold(models, nuisance, lambda model, x: model.predict(x, arm), mediator)

    def out_of_fold(
        self,
        models: Sequence[T],
        nuisance: Nuisance,
        predict: Callable[[T, FloatArray], FloatArray],
        mediator: int | None = None,
    ) -> FloatArray:
        """Predict each row with the model that did not see its fold."""

        def on(model: T, x: FloatArray) -> FloatArray:
            x = nuisance.features(x, self.layout.columns)
            if mediator is not None:
                x = x.copy()
                x[-1] = mediator
            return predict(model, x)

        if len(models) == 1:
            return on(models[0], self.rows.x)
        by_fold, back = self._by_fold
        parts = [on(model, x) for model, x in zip(models, by_fold, strict=True) if x.shape[1]]
        return np.concatenate(parts, axis=1).take(back, axis=1)

    @cached_property
    def _by_fold(self) -> tuple[list[FloatArray], IntArray]:
        """The features of each fold, and the order that puts their concatenation back."""
        fold = self.rows.folds[self.spec.split]
        rows = [np.flatnonzero(fold == index) for index in range(self.spec.folds)]
        back = np.empty(len(fold), dtype=np.int64)
        back[np.concatenate(rows)] = np.arange(len(fold))
        return [self.rows.x.take(chosen, axis=1) for chosen in rows], back
