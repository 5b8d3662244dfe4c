"""Stress studies."""

import pandas as pd
import pytest

import experiments

pytestmark = pytest.mark.usefixtures("ray")


@pytest.mark.slow
def test_a_stress_study_sweeps_and_plots(tmp_path):
    sweep = {
        "optimizers": ["fedavg", "oneshot"],
        "budgets": [3, 12],
        "drop_rates": [0, 0.2],
        "latencies": [1],
    }
    experiments.stress(out=tmp_path, replicates=2, parameters={"n": 3000}, **sweep)
    table = pd.read_csv(tmp_path / "stress.csv")
    assert table.query("budget == 3").failed.tolist() == [2, 2]
    calm, lossy = table.query("budget == 12").itertuples()
    assert calm.bias == lossy.bias and calm.simulated_seconds == 24 < lossy.simulated_seconds
    assert (tmp_path / "stress.png").exists()
