"""Curves are given only where enough events lie between their points, and are exact there."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fedsim
from fedsim.disclosure.curves import CurvePoints, safe_points
from fedsim.protocols.handshake.sources import hiding

from tests.support.cohorts import FIVE
from tests.support.planted import federation, study

GRID = [2, 4, 6, 8, 10, 12]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), min_size=2, max_size=9))
def test_no_combination_of_the_points_and_the_area_rests_on_a_few_events(by_interval):
    steps = np.array(by_interval).T
    events = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0)))
    candidates = range(1, steps.shape[1] + 1)
    points, has_area = safe_points(candidates, events, np.array([15, 15]))
    assert points[-1] == candidates[-1]
    if len(points) > 1:
        assert (np.diff(events[:, [0, *points]]) >= 15).all()
    if has_area:
        # Whichever interval of each span a reader cancels, the others' events remain.
        spans = [steps[:, start:stop] for start, stop in pairwise([0, *points])]
        assert (sum(np.sort(span)[:, :-1].sum(axis=1) for span in spans) >= 15).all()
    else:
        assert len(points) in (1, len(candidates))


def test_a_point_keeps_its_distance_from_a_visit():
    events = np.array([[0, 50, 53, 100, 150]])
    assert safe_points([1, 3, 4], events, np.array([15])).points == (1, 3, 4)
    assert 1 not in safe_points([1, 3, 4], events, np.array([15]), visits=[2]).points


CASES = {
    "five estimators": {"analysis": {"estimators": FIVE}},
    "competing": {"competing": True, "analysis": {"estimators": FIVE}},
    "early events": {
        "followup": {"landmark": 2, "early_events": "include"},
        "analysis": {"estimators": ["gformula", "onestep", "tmle"]},
    },
    "one shot": {"federation": {"protocol": "oneshot"}},
    "one pool": {"analysis": {"pooling": "both", "estimators": FIVE}},
    "own learner": {"learners": {"hazard": "glm"}, "analysis": {"folds": 1}},
}


def with_points(monkeypatch, case, chosen):
    settings = study(**CASES[case])
    settings["followup"] = settings["followup"] | {"grid": GRID}
    monkeypatch.setattr(
        hiding, "safe_points", lambda candidates, *_: chosen or CurvePoints(tuple(candidates))
    )
    frames = federation(3, competing=case == "competing", n=900)
    return fedsim.analyze(frames, study=settings).document


@pytest.mark.parametrize(
    "case", [pytest.param(x, marks=[pytest.mark.slow] * (n > 1)) for n, x in enumerate(CASES)]
)
def test_the_points_and_the_restricted_mean_are_those_of_the_whole_grid(monkeypatch, case):
    whole = with_points(monkeypatch, case, None)
    thinned = with_points(monkeypatch, case, CurvePoints((3, 6), has_area=True))
    assert whole["times"] == GRID and thinned["times"] == [6, 12]
    for name, entry in thinned["estimators"].items():
        # TMLE targets the area itself, and a pool's sandwich spreads the scores of hidden points.
        of_estimate = 0.02 if name == "tmle" else 1e-7
        is_spread = case == "one pool" and name in ("gformula", "ipw", "ipcw")
        for effect, own in entry["effects"].items():
            full = whole["estimators"][name]["effects"][effect]
            curve = {key: np.array(full["over_time"][key])[[2, 5]] for key in ("estimate", "se")}
            for found, expected in ((own["over_time"], curve), (own["rmst"], full["rmst"])):
                np.testing.assert_allclose(
                    found["se"],
                    expected["se"],
                    rtol=0.03 if is_spread else 1e-3 if name == "tmle" else 1e-7,
                )
                assert (
                    abs(np.subtract(found["estimate"], expected["estimate"]))
                    <= of_estimate * np.array(found["se"])
                ).all()
        for theta, curve in entry["curves"].items():
            full = whole["estimators"][name]["curves"][theta]["rmst"]
            assert curve["rmst"]["estimate"] == pytest.approx(
                full["estimate"], abs=of_estimate * full["se"]
            )


def test_the_reported_points_have_enough_real_events_between_them(tmp_path):
    frames = federation(1, n=150)
    result = fedsim.analyze(
        frames, study=study(followup={"grid": list(range(1, 13))}), out=tmp_path
    )
    times = result.document["times"]
    assert 1 < len(times) < 12 and any(
        "Curves are given only at" in x for x in result.document["notes"]
    )
    for arm in (0, 1):
        died = np.concatenate(
            [frames[x].query(f"drug == {arm} and died == 1").months for x in "ABC"]
        )
        assert np.histogram(died, [0, *times])[0].min() >= 5
    loaded = fedsim.Result.load(tmp_path)
    assert sorted(set(loaded.curves().time)) == times
    np.testing.assert_allclose(loaded.covariance(), result.covariance())


def test_a_restricted_mean_that_would_give_the_one_hidden_point_is_withheld(tmp_path):
    frames = federation(1)
    for rows in frames.values():
        rows.loc[rows.months < 0.5, "months"] = 0.6
    frames["B"].loc[0, ["months", "died"]] = 0.1, 1
    result = fedsim.analyze(frames, study=study(followup={"grid": [0.5, 12]}), out=tmp_path)
    entry = fedsim.Result.load(tmp_path).document["estimators"]["tmle"]
    assert result.document["times"] == [12] and result.document["format"] == 4
    assert not entry["effects"]["nie1"].get("rmst") and not entry["curves"]["a1_m1"].get("rmst")
    assert "restricted mean is the" not in (tmp_path / "report.html").read_text()
