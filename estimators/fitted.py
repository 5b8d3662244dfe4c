"""The names under which fitted things are kept and passed between sites.

`spec` is a specification's number, and `unit` a unit's name.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from estimators.arrays import FloatArray
from estimators.estimand import Estimand
from estimators.models.base import Model
from estimators.models.linear import Linear
from estimators.nuisance import Nuisance, StratifiedModel


@dataclass(frozen=True)
class NuisanceKey:
    """A binary nuisance of one unit; or without a unit, U or V."""

    spec: int
    nuisance: Nuisance
    unit: str | None = None


@dataclass(frozen=True)
class NestedKey:
    """One unit's b. `arms` are those that it depends on, so several θ can share it."""

    spec: int
    stage: int
    unit: str
    arms: tuple[int, ...]
    refit: bool

    @classmethod
    def of(cls, spec: int, stage: int, unit: str, estimand: Estimand, refit: bool) -> "NestedKey":
        return cls(spec, stage, unit, estimand.arms if refit else estimand.arms[stage:], refit)


@dataclass(frozen=True)
class FluctuationKey:
    """One unit's ε for one θ: (units…, horizons), and for a hazard also by interval."""

    spec: int
    stage: int
    unit: str
    estimand: str


@dataclass(frozen=True)
class ImpliedWeightsKey:
    """Coefficients (estimands, units…, terms) of the weights that the G-formula's b implies."""

    spec: int
    stage: int


class FittedModels:
    """A typed view of what has been fitted. A model is kept once for each fold, or just once."""

    def __init__(self, values: Mapping[Any, Any]) -> None:
        self._values = values

    def binary(self, key: NuisanceKey) -> tuple[StratifiedModel, ...]:
        return self._values[key]

    def membership(self, key: NuisanceKey) -> Linear:
        return self._values[key]

    def parametric(self, key: NuisanceKey) -> Linear | StratifiedModel:
        """A model without folds, of either kind."""
        return self.membership(key) if key.nuisance.is_membership else self.binary(key)[0]

    def nested(self, key: NestedKey) -> tuple[Model, ...]:
        return self._values[key]

    def coefficients(self, key: FluctuationKey | ImpliedWeightsKey) -> FloatArray:
        return self._values[key]
