"""Optimisers, budgets of rounds, and faults on the simulated network."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression

import fedsim
from fedsim import FederationError, InputError
from fedsim.api import deployment_from
from fedsim.coordinator.conduct import conduct, open_run
from fedsim.coordinator.phases import PROTOCOLS
from fedsim.launch import finish, open_transport
from fedsim.study.loading import merge

from support.cohorts import FIVE, STUDY, analyze, cohort, effect, numbers, warned, write_study

TEXTBOOK = {"preset": "textbook", "estimators": FIVE}


def membership(data, **federation):
    """U at every row as the federation fits it, the same design in plain form, and the report."""
    found = deployment_from(data, STUDY, {"analysis": TEXTBOOK, "federation": federation})
    with open_transport(found) as transport:
        run = open_run(found.job, transport)
        for phase in list(PROTOCOLS["full"].values())[:3]:
            phase(run)
    age = (data.age - data.age.mean()) / data.age.std(ddof=0)
    x = np.array([age, data.stage == "II", data.stage == "III"], dtype=float)
    classes = data.site.map(run.board.plan.site_classes[0]).to_numpy()
    return (
        run.board[0, "membership", 0].predict(x).T,
        x.T,
        classes,
        run.findings.diagnostics["convergence"][0],
    )


@pytest.mark.parametrize(
    "federation",
    [
        {},
        {"optimizer": "fedavg", "step": 1.5, "tolerance": 1e-8},
        {"optimizer": "scaffold", "epochs": 5, "tolerance": 1e-8},
        {"optimizer": "scaffold", "epochs": 2, "participation": 0.6, "tolerance": 1e-9},
    ],
)
def test_converged_optimisers_agree_with_a_pooled_fit(federation):
    found, x, classes, report = membership(cohort(1500), **federation)
    np.testing.assert_allclose(
        found, sm.MNLogit(classes, sm.add_constant(x)).fit(disp=0).predict(), atol=1e-5
    )
    assert report["converged"]


@pytest.mark.parametrize("optimizer", ["newton", "fedavg"])
def test_the_penalty_is_algorithm_ones(optimizer):
    data = cohort(1000, sites=("t", "p"))
    found, x, classes, _ = membership(data, optimizer=optimizer, penalty=0.05, tolerance=1e-9)
    expected = (
        LogisticRegression(C=1 / (0.05 * len(data)), tol=1e-10).fit(x, classes).predict_proba(x)
    )
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_fedavg_says_when_it_stopped_short_or_drifted(data):
    for settings in ({"step": 1e-3, "tolerance": 1e-4}, {"step": 1.0, "epochs": 5}):
        result = analyze(
            data, analysis={"preset": "textbook"}, federation={"optimizer": "fedavg", **settings}
        )
        assert warned(result, "did not converge", "gradient norm")


def test_rounds_do_not_grow_with_sites_nor_bytes_with_rows():
    def communication(n, sites):
        names = ["t", *(f"s{i}" for i in range(sites))]
        return analyze(cohort(n, names), analysis=TEXTBOOK).document["communication"]

    small, large, many = communication(4000, 2), communication(40_000, 2), communication(20_000, 14)
    assert max(small["rounds"], large["rounds"], many["rounds"]) <= 20
    assert large["bytes"] < 1.25 * small["bytes"]


@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"analysis": TEXTBOOK},
        {"analysis": {"estimators": ["gformula"]}},
        {"analysis": {"pooling": "both", "estimators": FIVE}},
        {"analysis": {"pooling": "mediator", "borrow": True}},
        {"analysis": TEXTBOOK | {"pooling": "outcome"}, "variables": {"later_mediators": ["m2"]}},
        {"federation": {"optimizer": "fedavg", "max_iterations": 30}},
        {"federation": {"protocol": "oneshot"}},
    ],
)
def test_the_smallest_budget_named_works_and_no_budget_is_exceeded(data, sections):
    def within(budget):
        return analyze(data, **merge(sections, {"federation": {"max_rounds": budget}}))

    with pytest.raises(InputError, match="smallest budget") as refusal:
        within(1)
    least = int(re.search(r"analysis is (\d+)", str(refusal.value))[1])
    with pytest.raises(InputError, match=f"analysis is {least}"):
        within(least - 1)
    assert within(least).document["communication"]["rounds"] == least
    assert within(least + 3).document["communication"]["rounds"] <= least + 3
    np.testing.assert_array_equal(numbers(within(200)), numbers(analyze(data, **sections)))


def test_a_tight_budget_reports_what_stayed_unconverged(data):
    assert warned(analyze(data, federation={"max_rounds": 8}), "membership (U)", "did not converge")


def test_in_the_one_shot_protocol_each_source_answers_once_with_valid_errors(tmp_path):
    data = cohort(6000)
    result = analyze(data, tmp_path, federation={"protocol": "oneshot"}, analysis={"bootstrap": 0})
    ledger = pd.read_json(tmp_path / "ledger.jsonl", lines=True).query("phase != 'handshake'")
    assert ledger.sender.value_counts()[["p", "q"]].tolist() == [1, 1]
    assert warned(result, "assumes")
    full = analyze(data)
    for name in ("nie1", "total"):
        once, wanted = effect(result, "oneshot", name), effect(full, "tmle", name)
        assert once["estimate"] == pytest.approx(wanted["estimate"], abs=wanted["se"] / 2)
        np.testing.assert_allclose(once["pairs_se"], wanted["pairs_se"], rtol=0.15)


def test_200_fault_schedules_give_the_clean_numbers_or_a_clear_failure():
    data = cohort(700)

    def estimates(network, retries=10):
        sections = {
            "analysis": {"folds": 2, "effects": ["nie1"]},
            "network": network,
            "federation": {"retries": retries},
        }
        federation = deployment_from(data, STUDY, sections)
        with open_transport(federation) as transport:
            outcome = finish(conduct(federation.job, transport))
        return [
            np.append(t.value, t.covariance) for t in outcome.estimates.values()
        ], outcome.communication

    clean, failures, retries = estimates({})[0], 0, 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        start = rng.uniform(0, 200)
        network = {
            "seed": seed,
            "drop_rate": rng.uniform(0, 0.3),
            "duplicate_rate": rng.uniform(0, 0.3),
            "latency": 0.2,
            "jitter": 2.0,
            "straggler_rate": 0.1,
            "straggler_delay": 28.0,
            "sites": {
                rng.choice(list("tpq")): {
                    "crash_round": int(rng.integers(1, 12)),
                    "outages": [[start, start + 90]],
                }
            },
        }
        try:
            found, communication = estimates(network, int(rng.integers(3, 12)))
        except FederationError as error:
            assert re.match(r"Site [tpq] did not answer", str(error))
            failures += 1
        else:
            np.testing.assert_array_equal(found, clean)
            retries += communication["retries"]
    assert 0 < failures < 100 and retries > 1000


def test_simulated_time_follows_latency_and_bandwidth(data, tmp_path):
    counts = analyze(
        data, tmp_path, network={"latency": 600, "timeout": 2000, "bandwidth": 50}
    ).document["communication"]
    ledger = pd.read_json(tmp_path / "ledger.jsonl", lines=True)
    ledger["site"] = ledger.sender.where(ledger.sender != "coordinator", ledger.receiver)
    slowest = (
        ledger.groupby(["phase", "round", "site"]).bytes.sum().groupby(["phase", "round"]).max()
    )
    for phase, seconds in (1200 + slowest / 50).groupby("phase").sum().items():
        assert counts["phases"][phase]["simulated_seconds"] == pytest.approx(seconds)
    assert (counts["messages"], counts["bytes"]) == (len(ledger), ledger.bytes.sum())


def test_a_site_gone_for_good_ends_the_run_or_is_done_without(data):
    network = {"sites": {"q": {"crash_round": 5, "restarts": False}}}
    with pytest.raises(FederationError, match="Site q"):
        analyze(data, network=network)
    result = analyze(data, network=network, federation={"on_site_loss": "continue"})
    assert warned(result, "Site q was lost", "redone")
    np.testing.assert_array_equal(numbers(result), numbers(analyze(data[data.site != "q"])))
    with pytest.raises(FederationError, match="Site t"):
        analyze(
            data,
            network={"sites": {"t": network["sites"]["q"]}},
            federation={"on_site_loss": "continue"},
        )


@pytest.mark.parametrize("phase", list(PROTOCOLS["full"])[1:])
def test_a_run_interrupted_in_any_phase_resumes_there(data, tmp_path, phase):
    study, phases = write_study(tmp_path, data, analysis={"estimators": FIVE, "borrow": True}), []

    def interrupt(name):
        if name == phase:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fedsim.analyze(study, out=tmp_path / "out", progress=interrupt)
    resumed, clean = (
        fedsim.analyze(study, out=tmp_path / "out", progress=phases.append),
        fedsim.analyze(study),
    )
    assert phases[1] == phase
    assert json.dumps(resumed.document["estimators"]) == json.dumps(clean.document["estimators"])
    assert resumed.warnings == clean.warnings and not fedsim.audit(tmp_path / "out").problems


def test_a_checkpoint_is_not_used_for_other_data(data, tmp_path):
    network = {"sites": {"q": {"crash_round": 8, "restarts": False}}}
    with pytest.raises(FederationError):
        analyze(data, tmp_path, network=network)
    other = data.assign(event=1 - data.event)
    np.testing.assert_array_equal(numbers(analyze(other, tmp_path)), numbers(analyze(other)))
    assert (tmp_path / "earlier-1" / "ledger.jsonl").exists()


def test_a_site_can_crash_in_a_round_where_it_has_no_work(data):
    result = analyze(data, network={"sites": {"t": {"crash_round": 3}}})
    assert result.document["communication"]["restarts"] == 1
    np.testing.assert_array_equal(numbers(result), numbers(analyze(data)))
