"""Models made of other models, and the one kind that is not plain data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from estimators.arrays import FloatArray
from estimators.models.base import NO_EXTRAS, Model, for_each_setting


@dataclass(frozen=True, eq=False)
class Blend:
    """A weighted mean of predictions."""

    models: tuple[Model, ...]
    shares: tuple[float, ...]

    def predict(self, x: FloatArray, extras: FloatArray = NO_EXTRAS) -> FloatArray:
        parts = [s * m.predict(x, extras) for s, m in zip(self.shares, self.models, strict=True)]
        return sum(parts[1:], start=parts[0])


@dataclass(frozen=True, eq=False)
class SideBySide:
    """One model for each output."""

    models: tuple[Model, ...]

    def predict(self, x: FloatArray, extras: FloatArray = NO_EXTRAS) -> FloatArray:
        return np.vstack([model.predict(x, extras) for model in self.models])


@dataclass(frozen=True, eq=False)
class Opaque:
    """A pickled estimator of the user's own, which no disclosure rule can look into."""

    name: str
    pickled: bytes
    holds_rows: bool

    def predict(self, x: FloatArray, extras: FloatArray = NO_EXTRAS) -> FloatArray:
        return for_each_setting(lambda full: native_prediction(self._estimator, full), x, extras)

    @cached_property
    def _estimator(self) -> Any:
        import cloudpickle

        return cloudpickle.loads(self.pickled)


def native_prediction(estimator: Any, x: FloatArray) -> FloatArray:
    """Ask a scikit-learn-compatible estimator itself, in the shapes used here."""
    features = np.array(x.T, dtype=float, order="C")
    if hasattr(estimator, "predict_proba"):
        return np.asarray(estimator.predict_proba(features), dtype=float)[None, :, 1]
    return np.asarray(estimator.predict(features), dtype=float).reshape(len(features), -1).T
