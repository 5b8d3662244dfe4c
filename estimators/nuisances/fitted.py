"""The names under which fitted things are kept and passed between sites.

`spec` is a specification's number, and `unit` a unit's name.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

from estimators.arrays import FloatArray
from estimators.estimand.effects import Estimand
from estimators.estimand.nuisance import Nuisance
from estimators.models.base import Model
from estimators.models.linear import Linear
from estimators.nuisances.strata import StratifiedModel


@dataclass(frozen=True)
class NuisanceKey:
    """A binary nuisance of one unit; or without a unit, U or V.

    A model has a version with `main_effects_alone` only if it has chosen terms.
    """

    spec: int
    nuisance: Nuisance
    unit: str | None = None
    main_effects_alone: bool = False


@dataclass(frozen=True)
class NestedKey:
    """One unit's b. `arms` are those that it depends on, so several θ can share it."""

    spec: int
    stage: int
    unit: str
    arms: tuple[int, ...]
    refit: bool
    competing: bool = False

    @classmethod
    def of(cls, spec: int, stage: int, unit: str, estimand: Estimand, refit: bool) -> "NestedKey":
        arms = estimand.arms if refit else estimand.arms[stage:]
        return cls(spec, stage, unit, arms, refit, estimand.competing)


@dataclass(frozen=True)
class FluctuationKey:
    """One unit's ε for one θ: (units…, horizons), and for a hazard also by interval."""

    spec: int
    stage: int
    unit: str
    estimand: str


@dataclass(frozen=True)
class TargetTotalKey:
    """A target site's total of the terms of the first b, of which the first is the intercept. The
    G-formula's weights reproduce the target's mean of them."""

    spec: int
    site: str


@dataclass(frozen=True)
class MomentKey:
    """A matrix from the design X of one unit's b, in one arm.

    "inverse" is (XᵀX)⁻¹. "carry" is (XᵀX)⁻¹ XᵀX₊, where X₊ is the design of the next stage's b.
    """

    kind: Literal["inverse", "carry"]
    spec: int
    stage: int
    unit: str
    arm: int


@dataclass(frozen=True)
class OwnTermsKey:
    """A borrowing site's own coefficients in one of the regressions that span sites."""

    regression: int
    site: str


@dataclass(frozen=True, eq=False)
class BorrowedModel:
    """One site's model, whose terms other than `own` are common to all the sites that borrow.

    `elsewhere` names, by stratum, the own coefficients that only sites can read.
    """

    model: StratifiedModel
    own: tuple[int, ...]
    elsewhere: dict[int, OwnTermsKey]

    def completed(self, values: Mapping[Any, Any]) -> StratifiedModel:
        models = dict(self.model.models)
        for stratum, key in self.elsewhere.items():
            common = cast(Linear, models[stratum])
            coefficients = common.coefficients.copy()
            coefficients[0, list(self.own)] = values[key]
            models[stratum] = replace(common, coefficients=coefficients)
        return replace(self.model, models=models)


class FittedModels:
    """A typed view of what has been fitted. A model is kept once for each fold, or just once.

    By model and arm, `own_rates` has any probabilities (intervals,) that this site uses in place of
    its own unit's model.
    """

    def __init__(
        self,
        values: Mapping[Any, Any],
        own_rates: Mapping[tuple[Nuisance, int], FloatArray] | None = None,
    ) -> None:
        self.own_rates = own_rates or {}
        self._values = values
        self._own: dict[Any, Any] = {}
        self._completed: dict[NuisanceKey, tuple[StratifiedModel]] = {}
        self._of_units: dict[Hashable, tuple[tuple[StratifiedModel, ...], ...]] = {}

    def has(self, key: NuisanceKey | FluctuationKey) -> bool:
        return key in self._values or key in self._own

    def binary(self, key: NuisanceKey) -> tuple[StratifiedModel, ...]:
        if key.main_effects_alone and key not in self._values:
            key = replace(key, main_effects_alone=False)
        found = self._values[key]
        if not isinstance(found, BorrowedModel):
            return found
        if key not in self._completed:
            self._completed[key] = (found.completed(self._values),)
        return self._completed[key]

    def of_units(
        self, spec: int, nuisance: Nuisance, units: tuple[str, ...], main_effects_alone: bool
    ) -> tuple[tuple[StratifiedModel, ...], ...]:
        name = (spec, nuisance, units, main_effects_alone)
        if name not in self._of_units:
            keys = (NuisanceKey(spec, nuisance, unit, main_effects_alone) for unit in units)
            self._of_units[name] = tuple(map(self.binary, keys))
        return self._of_units[name]

    def own_terms(self, key: NuisanceKey) -> tuple[int, ...] | None:
        """The terms that a site keeps to itself, if it borrows the others."""
        found = self._values[key]
        return found.own if isinstance(found, BorrowedModel) else None

    def membership(self, key: NuisanceKey) -> Linear:
        return self._values[key]

    def parametric(self, key: NuisanceKey) -> Linear | StratifiedModel:
        """A model without folds, of either kind."""
        return self.membership(key) if key.nuisance.is_membership else self.binary(key)[0]

    def keep(self, key: NestedKey | FluctuationKey, value: Any) -> None:
        """Use a b or an ε that was just fitted here, before it has been relayed."""
        self._own[key] = value

    def nested(self, key: NestedKey) -> tuple[Model, ...]:
        return self._own[key] if key in self._own else self._values[key]

    def coefficients(self, key: FluctuationKey | TargetTotalKey | MomentKey) -> FloatArray:
        return self._own[key] if key in self._own else self._values[key]
