"""Out-of-fold predictions of every unit's models on one set of rows."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.cohort import Cohort, features
from estimators.estimand.layout import Layout, Unit
from estimators.estimand.nuisance import Nuisance
from estimators.nuisances.cache import Cache
from estimators.nuisances.fitted import FittedModels, NuisanceKey
from estimators.nuisances.model_set import ModelSet
from estimators.nuisances.stacks import predict_together

T = TypeVar("T")


class Within(NamedTuple):
    """The predictor of some rows, and the places among those of a part of them."""

    predictor: "Predictor"
    places: IntArray


class Predictor:
    """Evaluates the models of one specification. `name` tells its rows apart within `cache`,
    and `site` says whose they are. Where they lie `within` further rows, what is worked out row by
    row is taken from those."""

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
        within: "Within | None" = None,
    ) -> None:
        self.within = within
        self.layout = layout
        self.spec = spec
        self.fitted = fitted
        self.rows = rows.completed(spec.imputation)
        self.min_cell = min_cell
        self.site = site
        self._cache = cache
        self._name = name
        self._completion = (name, spec.imputation if rows.imputed is not None else 0)

    def remember(self, key: Hashable, compute: Callable[[], T], dear: bool = False) -> T:
        return self._cache.get((self.spec.number, self._name, key), compute, dear)

    def features(self, depth: int) -> FloatArray:
        return features(self.rows.x, self.layout.columns, depth)

    def membership(self, nuisance: Nuisance) -> FloatArray:
        """U or V, as (classes, rows)."""
        model = self.fitted.membership(NuisanceKey(self.spec.fits, nuisance))
        return self._of_models(model, lambda on: model.predict(on.features(nuisance.depth)))

    def probability(self, nuisance: Nuisance, unit: Unit, arm: int) -> FloatArray:
        """A binary nuisance of one unit, as (intervals, rows)."""
        return self.probabilities(nuisance, (unit,), arm)[0]

    def probabilities(
        self, nuisance: Nuisance, units: Sequence[Unit], arm: int, mediator: int | None = None
    ) -> FloatArray:
        """The same as (units, intervals, rows), optionally with the binary mediator set."""
        spec = self.spec
        names = tuple(unit.name for unit in units)
        models = self.fitted.of_units(spec.fits, nuisance, names, spec.main_effects_alone)
        folds = max(map(len, models))

        def compute(on: "Predictor") -> FloatArray:
            by_fold = [[own[fold % len(own)] for own in models] for fold in range(folds)]
            found = on.out_of_fold(by_fold, nuisance, partial(predict_together, arm=arm), mediator)
            if (rates := self.fitted.own_rates.get((nuisance, arm))) is not None:
                found[[self.site in unit.sites for unit in units]] = rates[: found.shape[1], None]
            return found

        if mediator is not None:  # only the survival that follows from it is worth keeping
            return compute(self)
        return self._of_models((models, arm, spec.split * (folds > 1)), compute)

    def _of_models(
        self, models: Hashable, compute: Callable[["Predictor"], FloatArray]
    ) -> FloatArray:
        """Predictions are kept under their models, which several specifications may share."""

        def here() -> FloatArray:
            if self.within is None:
                return compute(self)
            whole, places = self.within
            return whole._of_models(models, compute).take(places, axis=-1)

        return self._cache.get((self._completion, models), here)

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
        return np.concatenate(parts, axis=-1).take(back, axis=-1)

    @cached_property
    def _by_fold(self) -> tuple[list[FloatArray], IntArray]:
        """The features of each fold, and the order that puts their concatenation back."""
        fold = self.rows.folds[self.spec.split]
        rows = [np.flatnonzero(fold == index) for index in range(self.spec.folds)]
        back = np.empty(len(fold), dtype=np.int64)
        back[np.concatenate(rows)] = np.arange(len(fold))
        return [self.rows.x.take(chosen, axis=1) for chosen in rows], back
