"""A protocol of the user's own, in a whole run."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import experiments
import fedsim
from fedsim import DisclosureError, InputError
from fedsim.plugins import Gathered, PluginProtocol, PluginStep, Quantity, Relayed, Summed

from tests.support.cohorts import STUDY, analyze, warned, write_study


class SumAges(PluginStep):
    moments = Summed("moments of age", (3,))
    passed = Relayed("counts and totals of age", (2,))

    def __init__(self, centre=0.0):
        self.centre = centre

    def contribute(self, rows):
        powers = (rows["age"] - self.centre) ** np.arange(3)[:, None]
        return {"moments": powers, "passed": powers[:2]}


class CountOlder(PluginStep):
    older = Gathered("counts of older patients in stage I")

    def contribute(self, rows):
        count, total = rows.relayed(SumAges.passed)["p"]
        return {"older": (rows["age"] > total / count) & (rows["stage"] == "i")}


class MeanAge(PluginProtocol):
    def run(self, coordinator):
        first = coordinator.ask(SumAges())
        count, total, _ = first.sum(SumAges.moments)
        first.relay(SumAges.passed)
        older = coordinator.ask(CountOlder(), ["q"]).gather(CountOlder.older)
        *_, squares = coordinator.ask(SumAges(total / count)).sum(SumAges.moments)
        coordinator.warn(f"{coordinator.rounds_left} rounds were left.")
        mean = Quantity(total / count, np.sqrt(squares / (count - 1) / count))
        return {"mean": mean, "older": older["q"], "nothing": [np.nan, 1.0]}


MINE = {"protocol": MeanAge()}


@pytest.mark.parametrize("network", [{}, {"drop_rate": 0.3, "sites": {"q": {"crash_round": 3}}}])
def test_sum_gather_and_relay_give_the_pooled_answers(data, network):
    result = analyze(data, federation=MINE | {"max_rounds": 9}, network=network)
    sources, q = data[data.site != "t"], data[data.site == "q"]
    mean = result.tidy().set_index("effect").loc["mean"]
    assert (mean.estimate, mean.se) == pytest.approx((sources.age.mean(), sources.age.sem()))
    older = (q.age > data.age[data.site == "p"].mean()) & (q.stage == "I")
    assert result.quantity("older") == older.sum()
    assert warned(result, "5 rounds were left") and warned(result, "'nothing' is not finite")


def test_its_result_is_saved_and_loaded_and_refuses_what_it_lacks(data, tmp_path):
    result = analyze(data, tmp_path / "out", federation=MINE)
    loaded = fedsim.Result.load(tmp_path / "out")
    assert loaded.document == result.document and loaded.summary() == result.summary()
    assert "nothing[1]" in (tmp_path / "out/report.html").read_text() + loaded._repr_html_()
    np.testing.assert_array_equal(loaded.quantity("nothing"), [np.nan, 1.0])
    loaded.save(tmp_path / "copy")
    assert "p → q" in fedsim.audit(tmp_path / "copy").summary()
    for method in ("pairs", "curves", "covariance", "plot_forest", "plot_curves", "plot_balance"):
        with pytest.raises(InputError, match="result of MeanAge"):
            getattr(loaded, method)()


def test_it_needs_no_target_or_mediator_and_says_whom_it_left_out(data):
    data.loc[data.index[:3], "site"] = "tiny"
    data.loc[data[data.site == "p"].index[:7], "time"] = np.nan
    variables = {k: v for k, v in STUDY["variables"].items() if k != "mediators"}
    study = STUDY | {"data": {"site": "site"}, "variables": variables}
    result = fedsim.analyze(data, study=study, federation=MINE)
    assert result.document["sources"] == ["p", "q", "t"]
    assert result.quantity("mean") == pytest.approx(data.dropna(subset="time")[3:].age.mean())
    assert warned(result, "Site tiny", "left out") and warned(result, "Site p", "7 rows")
    assert not fedsim.check(data, study=study, federation=MINE).problems


def test_it_starts_again_without_a_lost_site(data):
    data = data.assign(site=data.site.where(data.index % 4 > 0, "r"))
    network = {"sites": {"r": {"crash_round": 4, "restarts": False}}}
    result = analyze(data, federation=MINE | {"on_site_loss": "continue"}, network=network)
    assert result.quantity("mean") == pytest.approx(data[data.site.isin(["p", "q"])].age.mean())
    assert warned(result, "Site r was lost")


@pytest.mark.parametrize(
    "plugin", [{"federation": MINE}, {"learners": {"hazard": LogisticRegression()}}]
)
def test_a_sites_policy_forbids_plugins_before_their_code_is_loaded(
    data, tmp_path, monkeypatch, plugin
):
    study = write_study(tmp_path, data, per_site=True)
    for table in tmp_path.glob("*.csv"):
        table.with_name(f"{table.name}.policy.toml").write_text("allow_plugins = false")
    import cloudpickle

    loads, loaded = cloudpickle.loads, []
    monkeypatch.setattr(cloudpickle, "loads", lambda code: loaded.append(loads(code)) or loaded[-1])
    with pytest.raises(DisclosureError, match="Site p: its policy forbids plug-ins"):
        fedsim.analyze(study, **plugin)
    assert all(isinstance(each, MeanAge) for each in loaded)  # which the coordinator runs
    assert fedsim.analyze(study).tidy().se.gt(0).all()


def running(body):
    return {"protocol": type("Mine", (PluginProtocol,), {"run": lambda self, c: body(c)})()}


class Unsendable(SumAges):
    def __init__(self):
        self.centre = print


class AsksForTime(PluginStep):
    total = Summed("total time")

    def contribute(self, rows):
        return {"total": rows.time}


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"federation": {"protocol": "fast"}}, "choose from full, oneshot"),
        ({"federation": {"protocol": "nowhere.py:Mine"}}, "Cannot load"),
        ({"federation": {"protocol": LogisticRegression()}}, "subclass of .*PluginProtocol"),
        ({"federation": MINE, "analysis": {"bootstrap": 100}}, "no bootstrap"),
        ({"federation": MINE | {"max_rounds": 3}}, "All 3 rounds are spent"),
        ({"federation": MINE, "variables": {"covariates": ["stage"]}}, "Site p.*covariates"),
        ({"federation": MINE, "variables": {"time": "absent"}}, "column 'absent' is missing"),
        ({"federation": running(lambda c: "done")}, "must return a dictionary"),
        ({"federation": running(lambda c: c.ask(SumAges))}, "an instance"),
        ({"federation": running(lambda c: c.ask(SumAges(), ["x"]))}, "these sites: t, p, q"),
        ({"federation": running(lambda c: c.ask(Unsendable()))}, "cannot be sent"),
        ({"federation": running(lambda c: c.ask(AsksForTime(), ["t"]))}, "Site t.*its time"),
    ],
)
def test_a_mistake_is_explained(data, sections, message):
    with pytest.raises(InputError, match=message):
        analyze(data, **sections)


def test_a_region_study_refuses_it_by_name(data):
    with pytest.raises(InputError, match=r"federation\.protocol"):
        experiments.regions(data, study=STUDY, federation=MINE)
