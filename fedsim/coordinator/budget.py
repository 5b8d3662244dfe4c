"""Spending a budget of rounds.

Every step is owed one round, an iterative one included. What is left over goes to iterating.
"""

from collections.abc import Sequence

from fedsim.coordinator.run import Run
from fedsim.errors import InputError
from fedsim.protocol.board import Setup


def fewest_rounds(run: Run, setup: Setup, pooled: Sequence[bool]) -> int:
    """The least that the steps after the handshake need."""
    if run.study.federation.protocol == "oneshot":
        return 2
    recipes, earlier, borrows = setup.recipes, len(pooled) - 1, run.study.analysis.borrow
    needs = [need for recipe in recipes for need in recipe.needs()]
    supplied = {
        pooled[stage] or borrows
        for (kind, _), stage in needs
        if kind != "membership" and stage is not None
    }
    local = False in supplied
    shared = True in supplied or any(kind == "membership" for (kind, _), _ in needs)
    nested = earlier * any(recipe.regresses for recipe in recipes)
    refits = earlier * any(recipe.refits for recipe in recipes)
    targeting = (setup.intervals if pooled[-1] else 1) + earlier
    targets = any("tmle" in recipe.estimators for recipe in recipes)
    return local + shared + nested + refits + targeting * targets + 2


def check_budget(run: Run, setup: Setup, several: Sequence[bool], handshake_left: int = 0) -> None:
    """Refuse a budget that is too small. `several` says which stages have more than one source."""
    budget = run.study.federation.max_rounds
    if budget is None:
        return
    pooled = [asked and many for asked, many in zip(run.study.pooled, several, strict=True)]
    least = run.channel.rounds + handshake_left + fewest_rounds(run, setup, pooled)
    if budget < least:
        raise InputError(
            f"`federation.max_rounds` is {budget}, but the smallest budget that works for this "
            f'analysis is {least}. Raise it, or try `federation.protocol = "oneshot"`, which '
            "takes 4."
        )
    run.spare_rounds = budget - least


def allowance(run: Run, wanted: int, sharers: int = 1) -> int:
    """How many rounds an iterative step may take, if `sharers` steps still have to iterate."""
    return wanted if run.spare_rounds is None else min(wanted, 1 + -(-run.spare_rounds // sharers))


def spend(run: Run, rounds: int) -> None:
    """Account for an iterative step."""
    if run.spare_rounds is not None:
        run.spare_rounds -= rounds - 1
