"""Sharing out a budget of rounds."""

from hypothesis import given
from hypothesis import strategies as st

from fedsim.kernel.coordinator.budget import Budget
from fedsim.kernel.steps import Step


class Once(Step):
    pass


class Fit(Step):
    iterates = True


class Solve(Step):
    iterates = True


def test_spare_rounds_are_split_between_kinds_and_then_between_uses():
    budget = Budget(limit=17)
    budget.plan([Once, Fit, Solve, Solve, Once])
    assert budget.allowance(Fit, wanted=99, spent=1) == 1 + 6
    assert budget.allowance(Solve, wanted=99, spent=8) == 1 + 3
    assert budget.allowance(Solve, wanted=99, spent=10) == 1 + 5  # the first left two unused


@given(st.lists(st.sampled_from([Once, Fit, Solve]), max_size=12), st.integers(0, 40))
def test_greedy_steps_each_get_a_round_and_stay_within_the_limit(steps, spare):
    budget, spent = Budget(limit=len(steps) + spare), 0
    budget.plan(steps)
    for step in steps:
        rounds = budget.allowance(step, 1000, spent) if step.iterates else 1
        assert rounds >= 1
        spent += rounds
    assert spent == (budget.limit if any(step.iterates for step in steps) else len(steps))
