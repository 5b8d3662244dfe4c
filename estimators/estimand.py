"""What is estimated: each θ as a chain of stages, and each effect as a difference of two θ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

MEDIATOR = "mediator"
LATER_MEDIATOR = "later_mediator"
OUTCOME = "outcome"


@dataclass(frozen=True)
class Stage:
    """One link of a chain: the law that `supplier` gives under treatment `arm`."""

    supplier: str
    arm: int


@dataclass(frozen=True)
class Estimand:
    """One θ. Each stage supplies a block of mediators, but the last, which supplies the hazard.

    A supplier is a role that several sources can fill, and an analysis has one estimate for each
    way of filling its roles. Stages with one supplier are always filled by the same source.
    """

    label: str
    stages: tuple[Stage, ...]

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

    def chain(self, suppliers: Sequence[str]) -> Estimand:
        """The estimand, given who supplies each block of mediators and then the hazard."""
        blocks = len(suppliers) - 1
        arms = [*(self.first_mediator, self.later_mediator)[:blocks], self.treatment]
        return Estimand(self.label, tuple(map(Stage, suppliers, arms)))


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


def estimands_of(effects: Sequence[str], suppliers: Sequence[str]) -> tuple[Estimand, ...]:
    """Each θ that some effects need, once."""
    sides = dict.fromkeys(side for effect in effects for side in EFFECTS[effect])
    return tuple(side.chain(suppliers) for side in sides)
