"""The examples, run as a user would: from a study file, a script and the command line."""

import ast
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import experiments
import fedsim
from estimators.cohort import Column
from fedsim import InputError, plugins

from tests.support.cohorts import ROOT, STUDY, analyze, cohort, command, numbers, write_study
from tests.support.membership import membership

EXAMPLES = ROOT / "examples"
FEDADAM = f"{EXAMPLES}/fedadam.py:FedAdam"
KAPLAN_MEIER = f"{EXAMPLES}/kaplan_meier.py:KaplanMeier"


@pytest.mark.parametrize(
    ("name", "most"), [("fedadam", 40), ("kaplan_meier", 60), ("discriminant", 40)]
)
def test_it_is_short_and_uses_public_names_only(name, most):
    text = (EXAMPLES / f"{name}.py").read_text()
    assert len(text.splitlines()) <= most
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and not node.module.startswith("scipy"):
            assert node.module == "fedsim.plugins"
            assert {alias.name for alias in node.names} <= set(plugins.__all__)
        assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_"))


def test_fedadam_reaches_the_pooled_fit():
    found, x, classes, report = membership(cohort(1500), optimizer=FEDADAM, tolerance=1e-8)
    np.testing.assert_allclose(
        found, sm.MNLogit(classes, sm.add_constant(x)).fit(disp=0).predict(), atol=1e-5
    )
    assert report["converged"]


@pytest.mark.slow
def test_fedsim_stress_compares_fedadam_with_fedavg(tmp_path):
    sweep = ["--optimizer=fedavg", "--optimizer=examples/fedadam.py:FedAdam", "--budget=100"]
    small = ["--drop-rate=0.1", "--replicates=2", "--set=scenario.n=3000"]
    done = command("stress", "paper", *sweep, *small, "--out", tmp_path, cwd=ROOT)
    assert done.returncode == 0 and "FedAdam" in done.stdout
    table = pd.read_csv(tmp_path / "stress.csv").set_index("method")
    assert list(table.index) == ["fedavg", "FedAdam"] and not table.failed.any()
    assert (table.rounds == 100).all() and table.bias["FedAdam"] != table.bias["fedavg"]
    assert table.bias["FedAdam"] == pytest.approx(table.bias["fedavg"], abs=0.002)


@pytest.mark.slow
def test_kaplan_meier_on_ray_with_a_fifth_of_messages_lost_is_the_pooled_answer(tmp_path):
    data = cohort(4000, sites=[*"tpqr"])
    shutil.copy(EXAMPLES / "kaplan_meier.py", tmp_path)
    federation = {"backend": "ray", "protocol": "kaplan_meier.py:KaplanMeier"}
    sections = {
        "federation": federation,
        "network": {"drop_rate": 0.2},
        "followup": {"grid": [1, 2, 3]},
    }
    study = write_study(tmp_path, data, per_site=True, **sections)
    assert command("analyze", study, "--out", tmp_path / "out").returncode == 0
    result, pooled = fedsim.Result.load(tmp_path / "out"), data[data.site != "t"]
    for name, (_, arm) in zip(("control", "treated"), pooled.groupby("a"), strict=True):
        curve, found = SurvfuncRight(arm.time, arm.event), result.document["quantities"][name]
        np.testing.assert_allclose(
            [found["estimate"], found["se"]], [curve.surv_prob, curve.surv_prob_se], rtol=1e-9
        )
    statistic, p_value = survdiff(pooled.time, pooled.event, pooled.a)
    assert result.quantity("log_rank") == pytest.approx(statistic, rel=1e-9)
    assert result.quantity("p_value") == pytest.approx(p_value, abs=1e-12)
    assert result.document["communication"]["retries"] > 0
    shown = command("audit", tmp_path / "out")
    assert shown.returncode == 0 and "intact" in shown.stdout
    assert "events, by arm and interval" in shown.stdout and "CountByInterval" in shown.stdout


def test_the_discriminant_is_scikit_learns():
    learner, rng = (
        runpy.run_path(EXAMPLES / "discriminant.py")["Discriminant"](),
        np.random.default_rng(0),
    )
    y = rng.random(4000) < 0.3
    x = rng.normal(size=(2, 4000)) + y
    columns = (Column("x", "covariate"), Column("y", "covariate"))
    model = learner.fit(plugins.TrainingSet(x, 1.0 * y[None], np.arange(4000), columns, True, 5))
    expected = LinearDiscriminantAnalysis(solver="lsqr").fit(x.T, y).predict_proba(x.T)[:, 1]
    np.testing.assert_allclose(model.predict(x)[0], expected, atol=1e-9)


@pytest.mark.slow
class TestOnRay:
    """These share one Ray. `run_path` gives classes that no worker can import, as a notebook's."""

    pytestmark = pytest.mark.usefixtures("ray")

    def test_an_optimiser_and_a_learner_give_the_same_numbers_on_both_transports(self, data):
        optimizer = runpy.run_path(EXAMPLES / "fedadam.py")["FedAdam"](rate=0.02)
        learners = {"censoring": f"{EXAMPLES}/discriminant.py:Discriminant"}
        by_file = {"optimizer": {"plugin": FEDADAM, "params": {"rate": 0.02}}, "max_iterations": 20}
        on_ray = by_file | {"optimizer": optimizer, "backend": "ray"}
        found = [numbers(analyze(data, federation=f, learners=learners)) for f in (by_file, on_ray)]
        np.testing.assert_array_equal(*found)
        assert not np.array_equal(found[0], numbers(analyze(data, federation=by_file)))

    def test_a_protocol_is_simulated_scored_and_replayed(self, tmp_path):
        def draw(rng):
            return cohort(1500, seed=rng.integers(10**6))

        truth = analyze(cohort(200_000), federation={"protocol": KAPLAN_MEIER}).quantity("treated")
        settings = STUDY | {
            "federation": {"protocol": KAPLAN_MEIER},
            "truth": {"treated": truth.tolist()},
        }
        experiments.simulate(draw, out=tmp_path, replicates=2, actors=True, **settings)
        run = experiments.simulate(draw, out=tmp_path, replicates=20, **settings)
        measures = run.measures.set_index(["effect", "measure"])
        assert abs(measures.value["treated[1]", "bias"]) < 4 * measures.mcse["treated[1]", "bias"]
        assert measures.value["treated[1]", "coverage"] > 0.7 and not len(run.failures)
        assert ("log_rank", "estimate") in measures.index and (
            "log_rank",
            "power",
        ) not in measures.index
        stored = run.replicates().query("effect == 'log_rank' and replicate == 1").estimate.item()
        assert experiments.replay(draw, 1, **settings).quantity("log_rank") == stored

    def test_a_protocol_is_stressed_and_its_folder_knows_when_its_file_changes(self, tmp_path):
        shutil.copy(EXAMPLES / "kaplan_meier.py", tmp_path)
        settings = {"federation": {"protocol": f"{tmp_path}/kaplan_meier.py:KaplanMeier"}}
        sweep = {
            "out": tmp_path / "out",
            "replicates": 2,
            "budgets": [1, 2],
            "parameters": {"n": 6000},
        }
        experiments.stress(**sweep, **settings)
        table = pd.read_csv(tmp_path / "out/stress.csv")
        assert set(table.method) == {"KaplanMeier"} and table.failed.tolist() == [2, 2, 0, 0]
        with (tmp_path / "kaplan_meier.py").open("a") as file:
            file.write("CountByInterval.contribute = None\n")
        with pytest.raises(InputError, match="differs in: the code of its scenario or plug-ins"):
            experiments.stress(**sweep, **settings)
