"""Faults on the simulated network, and runs that are interrupted."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import fedsim
from fedsim import FederationError
from fedsim.api import deployment_from
from fedsim.kernel.coordinator.phases import finish
from fedsim.run.conduct import conduct
from fedsim.run.launch import open_transport

from tests.support.cohorts import (
    FIVE,
    PHASES,
    STUDY,
    analyze,
    cohort,
    numbers,
    warned,
    write_study,
)


@pytest.mark.slow
def test_fault_schedules_give_the_clean_numbers_or_a_clear_failure():
    data, schedules = cohort(700), 200

    def estimates(network, retries=10):
        sections = {
            "analysis": {"effects": ["nie1"]},
            "network": network,
            "federation": {"retries": retries},
        }
        deployment = deployment_from(data, STUDY, sections)
        with open_transport(deployment) as transport:
            outcome = finish(conduct(deployment.job, transport))
        return [
            np.append(t.value, t.covariance) for t in outcome.findings.estimates.values()
        ], outcome.communication

    clean, failures, retries = estimates({})[0], 0, 0
    for seed in range(schedules):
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
            retries += communication.retries
    assert 0 < failures < schedules / 2 and retries > 5 * schedules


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


@pytest.mark.parametrize("phase", PHASES[1:])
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
