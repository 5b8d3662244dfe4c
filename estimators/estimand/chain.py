"""A patient's course as a chain of stages: follow-up, confounders and mediators, in their order.

The history grows by one block of columns at a time, and its depth counts the blocks after the
covariates L. The simplest chain has two stages: the mediators, and then all follow-up.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Literal, NamedTuple

from estimators.estimand.effects import MEDIATOR, OUTCOME
from estimators.estimand.nuisance import Nuisance, NuisanceKind


@dataclass(frozen=True)
class ChainLink:
    """What one stage supplies, given the history up to `depth`, once `start` intervals have passed.

    Follow-up runs on to `stop`, or without one to the horizon. Confounders and mediators are the
    next block. Regressions and hazards forget the blocks between L and block `since`.
    """

    supplies: Literal["follow-up", "confounders", "mediators"]
    supplier: str
    depth: int
    start: int = 0
    stop: int | None = None
    since: int = 0
    visit: int = 0  # the latest one, counted from 1

    @property
    def is_followup(self) -> bool:
        return self.supplies == "follow-up"

    @property
    def observed(self) -> int:
        """How many blocks a patient needs to be in this stage's group."""
        return self.depth + (not self.is_followup)

    def model(self, kind: NuisanceKind, competing: bool = False) -> Nuisance:
        return Nuisance(kind, self.depth, self.since, self.start, self.stop, competing)


class VisitPlan(NamedTuple):
    elapsed: int  # intervals before it
    has_confounders: bool = False
    mediator_suppliers: tuple[str, ...] = (MEDIATOR,)  # one for each block of mediators

    @property
    def has_arrival(self) -> bool:
        """Whether a block comes before its mediators. That holds its confounders, if any, and is
        observed for those who reach the visit."""
        return self.has_confounders or self.elapsed > 0


@dataclass(frozen=True)
class Chain:
    """With `competing`, follow-up can end in either of two events."""

    links: tuple[ChainLink, ...]
    competing: bool = False

    def __len__(self) -> int:
        return len(self.links)

    def __getitem__(self, stage: int) -> ChainLink:
        return self.links[stage]

    @property
    def has_visits(self) -> bool:
        """Whether follow-up or confounders come before any of the mediators."""
        return any(link.supplies != "mediators" for link in self.links[:-1])

    @cached_property
    def mediator_stages(self) -> tuple[int, ...]:
        return tuple(j for j, link in enumerate(self.links) if link.supplies == "mediators")

    @cached_property
    def followup_stages(self) -> tuple[int, ...]:
        return tuple(j for j, link in enumerate(self.links) if link.is_followup)

    @property
    def first_visit(self) -> int:
        """The intervals that pass before any mediator is measured."""
        return self.links[self.mediator_stages[0]].start

    @property
    def events(self) -> tuple[bool, ...]:
        """For each kind of event, whether it is the competing one."""
        return (False, True) if self.competing else (False,)

    @property
    def legs(self) -> list[tuple[int, ...]]:
        """The runs of stages that have one supplier."""
        runs = groupby(range(len(self)), key=lambda stage: self.links[stage].supplier)
        return [tuple(stages) for _, stages in runs]


def chain_of(
    visits: Sequence[VisitPlan], competing: bool = False, last_visit_only: bool = False
) -> Chain:
    links: list[ChainLink] = []
    depth = start = since = 0
    for visit, plan in enumerate(visits, start=1):
        first_block = depth + 1
        elapsed = plan.elapsed
        if elapsed > start:
            links.append(ChainLink("follow-up", OUTCOME, depth, start, elapsed, since, visit - 1))
        if plan.has_confounders:
            links.append(ChainLink("confounders", OUTCOME, depth, elapsed, None, since, visit))
        depth += plan.has_arrival
        for supplier in plan.mediator_suppliers:
            links.append(ChainLink("mediators", supplier, depth, elapsed, None, since, visit))
            depth += 1
        start = elapsed
        since = first_block if last_visit_only else 0
    last = ChainLink("follow-up", OUTCOME, depth, start, None, since, len(visits))
    return Chain((*links, last), competing)


SIMPLEST = chain_of([VisitPlan(0)])
