"""Real multi-centre studies, where they are at hand."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import CumIncidenceRight

import fedsim
from fedsim import InputError

from tests.support.cohorts import FIVE, effect, serious, warned


@pytest.mark.slow
def test_the_stroke_trial(trials):
    analysis = {"estimators": FIVE, "small_sites": "leave_out", "blanks": "flag"}
    result = fedsim.analyze(trials / "ist.toml", federation={"backend": "local"}, analysis=analysis)
    assert {row["site"] for row in result.document["left_out"]} == {"ARGE", "CZEC", "NORW", "SPAI"}
    assert result.document["communication"]["rounds"] <= 20
    assert serious(result) == serious(result, "is left out as")  # no false alarm
    for estimator in FIVE:
        low, high = effect(result, estimator)["ci"]
        assert -0.01 < low < 0.001 < high < 0.01


@pytest.mark.slow
def test_one_stage_on_every_country_of_the_stroke_trial(trials):
    sections = {"data": {"sources": None}, "analysis": {"pooling": "both", "estimators": FIVE}}
    sections["analysis"]["blanks"] = "flag"
    result = fedsim.analyze(trials / "ist.toml", federation={"backend": "local"}, **sections)
    assert {row["site"] for row in result.document["left_out"]} == {"FRAN", "JAPA"}
    assert warned(result, "FRAN is left out") and not serious(result, "left out")
    assert len(result.document["pools"]["all sources"]) == 33
    assert all(fit["converged"] for fit in result.document["diagnostics"]["convergence"])
    assert all(0 < effect(result, estimator)["estimate"] < 0.004 for estimator in FIVE)


def study_of(file, site, target, landmark, grid, **variables):
    return {
        "data": {"file": file, "site": site, "target": target},
        "variables": variables,
        "followup": {"landmark": landmark, "grid": grid},
        "federation": {"backend": "local"},
    }


@pytest.mark.slow
def test_the_colorectal_trials(trials):
    roles = {"treatment": "TREAT", "mediators": ["responder"], "time": "surv", "event": "SURVIND"}
    study = study_of(trials / "colorectal.csv", "TRIAL", 1, 0.25, [0.5, 0.75, 1.0], **roles)
    result = fedsim.analyze(study=study, analysis={"estimators": FIVE})
    assert len(result.document["outcome_sources"]) >= 10
    assert not serious(result)
    for estimator in FIVE:
        low, high = effect(result, estimator)["ci"]
        assert 0.02 < low < high < 0.12


def test_transplant_centres_with_one_arm_each_are_refused(trials):
    study = study_of(
        trials / "bmt.csv",
        "z9",
        1,
        30,
        [200, 400],
        treatment="z10",
        mediators=["dp"],
        time="t1",
        event="d1",
    )
    for pooling in ("none", "both"):
        with pytest.raises(InputError, match="one arm only of 'z10'"):
            fedsim.analyze(study=study, analysis={"pooling": pooling})


def test_transplants_from_time_zero_lie_near_the_aalen_johansen_difference(trials):
    roles = {"treatment": "proph", "mediators": ["agvhd100"], "time": "t", "event": "cause"}
    roles |= {"competing_value": 2, "covariates": ["agecl", "match"]}
    study = study_of(trials / "ebmt4.csv", "year", "1995-1998", 100, [100, 365, 730], **roles)
    study["followup"]["early_events"] = "include"
    result, rows = fedsim.analyze(study=study), pd.read_csv(trials / "ebmt4.csv")
    assert not serious(result)
    differences = np.zeros(2)
    for (_, arm), own in rows[rows.year != "1995-1998"].groupby(["year", "proph"]):
        curves = CumIncidenceRight(own.t, own.cause)
        by_then = np.array(curves.cinc)[:, curves.times <= 730][:, -1]
        differences += by_then / 2 if arm == "yes" else -by_then / 2
    for event, expected in zip((result, result.competing()), differences, strict=True):
        total = effect(event, name="total")
        assert total["estimate"] == pytest.approx(expected, abs=total["se"])


def test_transplants_as_one_cohort_have_a_conclusion_that_hangs_on_a_chosen_term(trials):
    roles = {"treatment": "proph", "mediators": ["agvhd100"], "time": "t", "event": "cause"}
    roles |= {"event_value": [1, 2], "covariates": ["agecl", "match"]}
    result = fedsim.analyze(
        study=study_of(trials / "ebmt4.csv", None, None, 100, [365, 730, 1825], **roles)
    )
    assert warned(result, "hangs on terms that the learner chose", "agvhd100")
