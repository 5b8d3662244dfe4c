"""The kinds of model that the stages of a chain call for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from estimators.arrays import FloatArray
from estimators.cohort import Column, features, history

NuisanceKind = Literal[
    "membership", "treatment", "missingness", "mediator", "hazard", "censoring", "nested"
]


@dataclass(frozen=True)
class Nuisance:
    """A kind of model, and the depth of the history that it is conditional on.

    membership: U at depth 0, V after.   treatment: π at depth 0, τ after.   missingness: ρ.
    mediator: μ.   hazard: λ, or if `competing` that event's.   censoring: g.   nested: b.

    `since`, `start` and `stop` are those of its stage's `ChainLink`.
    """

    kind: NuisanceKind
    depth: int
    since: int = 0
    start: int = 0
    stop: int | None = None
    competing: bool = False

    @property
    def name(self) -> str:
        return f"competing {self.kind}" if self.competing else self.kind

    @property
    def label(self) -> str:
        """Tells it from an analysis's other models."""
        return f"{self.name} {self.depth} {self.start}"

    def columns(self, columns: Sequence[Column]) -> tuple[Column, ...]:
        return history(columns, self.depth, self.since)

    def features(self, x: FloatArray, columns: Sequence[Column]) -> FloatArray:
        return features(x, columns, self.depth, self.since)

    @property
    def is_membership(self) -> bool:
        return self.kind == "membership"

    @property
    def blocks_used(self) -> int:
        """With the next block, where the model is of that."""
        return self.depth + (self.kind in ("missingness", "mediator", "nested"))

    @property
    def essential_roles(self) -> tuple[str, ...]:
        """The columns without which this model would turn an effect into zero."""
        roles = {"hazard": ("mediator", "arm"), "treatment": ("mediator",), "mediator": ("arm",)}
        return roles.get(self.kind, ())


PROPENSITY = Nuisance("treatment", 0)
