"""What is estimated: each θ as a chain of stages, and each effect as a difference of two θ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

MEDIATOR = "mediator"
LATER_MEDIATOR = "later_mediator"
OUTCOME = "outcome"

COMPETING = "competing_"
"""Comes before the name of a θ or an effect, where that is of the competing event."""


@dataclass(frozen=True)
class Stage:
    """One link of a chain: the law that `supplier` gives under treatment `arm`."""

    supplier: str
    arm: int


@dataclass(frozen=True)
class Estimand:
    """One θ: the chance of being spared the event of interest, or if `competing` the other one.

    A supplier is a role that several sources can fill, and an analysis has one estimate for each
    way of filling its roles. Stages with one supplier are always filled by the same source.
    """

    label: str
    stages: tuple[Stage, ...]
    competing: bool = False

    @property
    def arms(self) -> tuple[int, ...]:
        return tuple(stage.arm for stage in self.stages)


class Counterfactual(NamedTuple):
    """Survival under `treatment`, with each block of mediators drawn as under its own arm."""

    treatment: int
    first_mediator: int
    later_mediator: int

    @property
    def mediator_arms(self) -> tuple[int, ...]:
        """One arm where the two blocks agree, and otherwise both."""
        return tuple(dict.fromkeys((self.first_mediator, self.later_mediator)))

    @property
    def is_natural(self) -> bool:
        """Whether the mediators follow the treatment, as they do in a trial's arm."""
        return self.mediator_arms == (self.treatment,)

    @property
    def label(self) -> str:
        """Its name in results, such as "a1_m0" or "a1_m01"."""
        return f"a{self.treatment}_m{''.join(map(str, self.mediator_arms))}"

    def chain(self, suppliers: Sequence[str], competing: bool = False) -> Estimand:
        """The estimand, given who supplies each stage."""
        arms = {
            OUTCOME: self.treatment,
            MEDIATOR: self.first_mediator,
            LATER_MEDIATOR: self.later_mediator,
        }
        stages = tuple(Stage(supplier, arms[supplier]) for supplier in suppliers)
        return Estimand(COMPETING * competing + self.label, stages, competing)


class Effect(NamedTuple):
    """The difference θ(`plus`) − θ(`minus`)."""

    plus: Counterfactual
    minus: Counterfactual

    @property
    def labels(self) -> tuple[str, str]:
        return self.plus.label, self.minus.label

    @property
    def is_indirect(self) -> bool:
        return self.plus.treatment == self.minus.treatment


_NATURAL_EFFECTS = {
    "nie1": Effect(Counterfactual(1, 1, 1), Counterfactual(1, 0, 0)),
    "nie0": Effect(Counterfactual(0, 1, 1), Counterfactual(0, 0, 0)),
    "nde1": Effect(Counterfactual(1, 1, 1), Counterfactual(0, 1, 1)),
    "nde0": Effect(Counterfactual(1, 0, 0), Counterfactual(0, 0, 0)),
    "total": Effect(Counterfactual(1, 1, 1), Counterfactual(0, 0, 0)),
}
PATH_EFFECTS = {
    "nie1_first": Effect(Counterfactual(1, 1, 1), Counterfactual(1, 0, 1)),
    "nie1_second": Effect(Counterfactual(1, 0, 1), Counterfactual(1, 0, 0)),
    "nie0_first": Effect(Counterfactual(0, 1, 0), Counterfactual(0, 0, 0)),
    "nie0_second": Effect(Counterfactual(0, 1, 1), Counterfactual(0, 1, 0)),
}
EFFECTS = _NATURAL_EFFECTS | PATH_EFFECTS
COUNTERFACTUALS = {side.label: side for effect in EFFECTS.values() for side in effect}


def estimands_of(
    effects: Sequence[str], suppliers: Sequence[str], competing: bool = False
) -> tuple[Estimand, ...]:
    """Each θ that some effects need, once; and with `competing`, then again for that event."""
    sides = dict.fromkeys(side for effect in effects for side in EFFECTS[effect])
    events = (False, True) if competing else (False,)
    return tuple(side.chain(suppliers, event) for event in events for side in sides)
