"""The built-in scenarios against their truths."""

import pytest

from experiments.running.experiment import load_experiment
from experiments.running.replicate import run_replicate
from experiments.scenarios.catalogue import BUILT_IN


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "paper")) for x in BUILT_IN]
)
def test_every_scenario_is_analysed_close_to_its_truth(name):
    settings = {"analysis": {"folds": 2, "effects": ["nie1", "nde0"], "curves": False}}
    if name == "two_mediators":
        settings["analysis"]["effects"] = ["nie1_first", "nie0_second"]
    if "privacy" in BUILT_IN[name]().study():
        del settings["analysis"]["folds"]
    for row in run_replicate(load_experiment(name, settings).cells[0], 0):
        assert row["estimate"] == pytest.approx(row["truth"], abs=4 * row["se"])


def test_a_truth_is_given_only_where_the_scenario_settles_it():
    def truth(name, **settings):
        cell = load_experiment(name, {"scenario": {"n": 4000}, **settings}).cells[0]
        row = run_replicate(cell, 0)[0]
        assert "error" not in row
        return row.get("truth")

    assert truth("paper", followup={"horizon": 1}) == pytest.approx(0.082802, abs=1e-6)
    assert truth("paper", data={"sources": ["site5"]}) == pytest.approx(0.7194145661 - 0.6711877065)
    assert truth("identical", analysis={"pooling": "both"}) == pytest.approx(truth("identical"))
    assert truth("outcome_heterogeneity", analysis={"pooling": "mediator"}) == pytest.approx(
        truth("outcome_heterogeneity")
    )
    assert truth("paper", analysis={"pooling": "both"}) is None
    assert truth("paper", data={"target": "site1", "sources": ["site2"]}) is None


@pytest.mark.slow
def test_one_shot_stays_near_the_truth_and_the_bound_on_its_richest_basis():
    cell = load_experiment("paper", {"federation": {"protocol": "oneshot"}}).cells[0]
    for index in range(10):
        (row,) = run_replicate(cell, index)
        assert row["estimate"] == pytest.approx(row["truth"], abs=4 * row["se"])
        assert row["se"] ** 2 == pytest.approx(5.2e-6, rel=0.2)
