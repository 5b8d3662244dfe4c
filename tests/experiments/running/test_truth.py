"""A scenario's truth is used only while the study asks the scenario's own question."""

import pytest

from experiments.running.experiment import load_experiment
from experiments.running.replicate import run_replicate


def truth_with(changes):
    settings = {"scenario": {"n": 4000}, "analysis": {"preset": "textbook"}, **changes}
    (cell,) = load_experiment("paper", settings).cells
    first, *_ = run_replicate(cell, 0)
    assert "error" not in first, first
    return first.get("truth")


@pytest.mark.parametrize(
    "changes",
    [
        {"data": {"target": "site1", "sources": ["site2"]}},
        {"data": {"where": {"l2": 1}}},
        {"data": {"sites": {"target": {"where": {"l2": 1}}}}},
        {"derive": {"m": {"column": "l1", "cuts": [0.5]}}, "variables": {"covariates": ["l2"]}},
        {"variables": {"event": "l2", "covariates": ["l1"]}},
        {"variables": {"treated": 0}},
    ],
)
def test_another_question_has_no_truth(changes):
    assert truth_with(changes) is None


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"variables": {"covariates": ["l2"]}},
        {"derive": {"l1": {"column": "l1", "cuts": [0.5]}}},
    ],
)
def test_another_adjustment_keeps_it(changes):
    assert truth_with(changes) == pytest.approx(0.066216, abs=1e-6)


def test_a_truth_that_the_experiment_states_is_for_its_own_settings():
    changes = {"data": {"where": {"l2": 1}}, "truth": {"nie1": 0.07}}
    assert truth_with(changes) == pytest.approx(0.07)
