"""Spending a budget of rounds.

Every planned step is owed one round. What is left over is shared equally between the kinds of
step that iterate, and within a kind between its uses.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from fedsim.kernel.codec import declare
from fedsim.kernel.steps import Step


@declare
@dataclass(frozen=True)
class PlannedStep:
    name: str
    iterates: bool


@declare
@dataclass
class Budget:
    """`planned` holds the steps still to come, in order."""

    limit: int | None
    planned: tuple[PlannedStep, ...] = ()

    def plan(self, steps: Sequence[type[Step]]) -> None:
        self.planned = tuple(PlannedStep(step.__name__, step.iterates) for step in steps)

    def allowance(self, step: type[Step], wanted: int, spent: int) -> int:
        """How many rounds the next use of an iterating step may take."""
        if self.limit is None:
            return wanted
        this = PlannedStep(step.__name__, step.iterates)
        coming = self.planned[self.planned.index(this) :]
        spare = self.limit - spent - len(coming)
        sharers = coming.count(this) * len({each for each in coming if each.iterates})
        self.planned = coming[1:]
        return min(wanted, 1 + -(-spare // sharers))
