"""What is estimated: each θ as a chain of stages, and each effect as a difference of two θ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from typing import NamedTuple

MEDIATOR = "mediator"
LATER_MEDIATOR = "later_mediator"
OUTCOME = "outcome"

ARM_NAMES = ("untreated", "treated")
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

    @cached_property
    def arms(self) -> tuple[int, ...]:
        return tuple(stage.arm for stage in self.stages)


class Counterfactual(NamedTuple):
    """Survival under `treatment`, with each block of mediators drawn as under its own arm.

    `mediator_arms` has an arm for each block, or just one where they all agree.
    """

    treatment: int
    mediator_arms: tuple[int, ...]

    @classmethod
    def of(cls, treatment: int, *by_block: int) -> "Counterfactual":
        return cls(treatment, by_block if len(set(by_block)) > 1 else by_block[:1])

    @property
    def first_mediator(self) -> int:
        return self.mediator_arms[0]

    @property
    def later_mediator(self) -> int:
        return self.mediator_arms[-1]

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
        drawn = cycle(self.mediator_arms)
        stages = tuple(
            Stage(supplier, self.treatment if supplier == OUTCOME else next(drawn))
            for supplier in suppliers
        )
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
    "nie1": Effect(Counterfactual.of(1, 1, 1), Counterfactual.of(1, 0, 0)),
    "nie0": Effect(Counterfactual.of(0, 1, 1), Counterfactual.of(0, 0, 0)),
    "nde1": Effect(Counterfactual.of(1, 1, 1), Counterfactual.of(0, 1, 1)),
    "nde0": Effect(Counterfactual.of(1, 0, 0), Counterfactual.of(0, 0, 0)),
    "total": Effect(Counterfactual.of(1, 1, 1), Counterfactual.of(0, 0, 0)),
}
PATH_EFFECTS = {
    "nie1_first": Effect(Counterfactual.of(1, 1, 1), Counterfactual.of(1, 0, 1)),
    "nie1_second": Effect(Counterfactual.of(1, 0, 1), Counterfactual.of(1, 0, 0)),
    "nie0_first": Effect(Counterfactual.of(0, 1, 0), Counterfactual.of(0, 0, 0)),
    "nie0_second": Effect(Counterfactual.of(0, 1, 1), Counterfactual.of(0, 1, 0)),
}
NAMED_EFFECTS = _NATURAL_EFFECTS | PATH_EFFECTS
"""Those that a study can list."""

INDIRECT_EFFECTS = ("nie1", "nie0")
# Each adds a stage, and a model of the treatment. Their errors add up.
MOST_PARTS = 10


def part_name(effect: str, place: int, count: int) -> str:
    """Such as "nie1_2of4", for the part of the mediator at `place`, counted from 0."""
    return f"{effect}_{place + 1}of{count}"


def _parts(count: int) -> Iterator[tuple[str, Effect]]:
    """One mediator after another is switched to the other arm, so the parts add up."""

    def switched(treatment: int, first: int) -> Counterfactual:
        return Counterfactual.of(
            treatment, *[1 - treatment] * first, *[treatment] * (count - first)
        )

    for place in range(count):
        yield part_name("nie1", place, count), Effect(switched(1, place), switched(1, place + 1))
        yield part_name("nie0", place, count), Effect(switched(0, place + 1), switched(0, place))


EFFECTS = NAMED_EFFECTS | {
    name: part for count in range(1, MOST_PARTS + 1) for name, part in _parts(count)
}
COUNTERFACTUALS = {side.label: side for effect in EFFECTS.values() for side in effect}


def estimands_of(
    effects: Sequence[str], suppliers: Sequence[str], competing: bool = False
) -> tuple[Estimand, ...]:
    """Each θ that some effects need, once; and with `competing`, then again for that event."""
    sides = dict.fromkeys(side for effect in effects for side in EFFECTS[effect])
    events = (False, True) if competing else (False,)
    return tuple(side.chain(suppliers, event) for event in events for side in sides)
