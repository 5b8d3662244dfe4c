"""Data that break a naive analysis: each gives a sensible answer or a clear refusal."""

import numpy as np
import pandas as pd
import pytest

import fedsim
from fedsim import InputError

from support.cohorts import FIVE, analyze, cohort, effect, numbers, warned


def at(data, site):
    return data.site == site


def noise(data):
    return np.random.default_rng(0).random(len(data))


HARD = {
    "rare events": lambda d: d.assign(event=d.event * (noise(d) < 0.03)),
    "separation": lambda d: d.assign(event=d.event * (d.stage != "III"), a=d.a | (d.age > 78)),
    "an interval without events": lambda d: d.assign(event=d.event * (d.time != 1)),
    "no censoring": lambda d: d.assign(time=d.time.where(d.event == 1, 3)),
    "a constant column": lambda d: d.assign(age=50.0),
    "a column constant at one site": lambda d: d.assign(age=d.age.where(~at(d, "p"), 60.0)),
    "collinear columns": lambda d: d.assign(age=d.stage.map({"I": 1, "II": 2, "III": 3})),
    "a level absent at one site": lambda d: d[~(at(d, "p") & (d.stage == "III"))],
    "the commonest level absent at one site": lambda d: d[~(at(d, "p") & (d.stage == "I"))],
    "blank covariates": lambda d: d.assign(
        age=d.age.where(noise(d) > 0.1), stage=d.stage.where(noise(d) < 0.9)
    ),
    "an outlier": lambda d: d.assign(age=d.age.where(d.index != d[at(d, "t")].index[0], 9999)),
    "small sites": lambda d: d.head(400),
    "a continuous mediator": lambda d: d.assign(m=d.m + noise(d)),
    "a categorical mediator": lambda d: d.assign(
        m=(d.m + d.m2).map({0: "none", 1: "some", 2: "full"})
    ),
}


@pytest.mark.parametrize("pooling", ["none", "both"])
@pytest.mark.parametrize("case", HARD)
def test_auto_survives(case, pooling):
    result = analyze(HARD[case](cohort(4000)), analysis={"estimators": FIVE, "pooling": pooling})
    assert not result.document["left_out"]
    values = numbers(result)
    assert np.isfinite(values).all() and (values[:, 1] > 0).all() and (values[:, 0] != 0).all()
    assert np.abs(values[:, 0]).max() < 0.7
    tmle, onestep = effect(result), effect(result, "onestep")
    assert tmle["estimate"] == pytest.approx(onestep["estimate"], abs=onestep["se"])


def test_a_column_constant_at_one_site_does_not_take_half_of_its_intercept():
    data = cohort(9000)
    data["sex"] = np.where(at(data, "p"), 1, noise(data) < 0.3)
    analysis = {"preset": "textbook", "estimators": ["gformula"]}
    with_it, without = (
        analyze(data, variables={"covariates": c}, analysis=analysis) for c in (["sex"], [])
    )
    thetas = [
        result.document["estimators"]["gformula"]["theta"]["a1_m1"] for result in (with_it, without)
    ]
    np.testing.assert_allclose(*thetas, atol=0.01)


def test_what_was_changed_is_reported(data):
    data = HARD["blank covariates"](HARD["a level absent at one site"](data))
    data.loc[data[at(data, "q")].index[:2], "stage"] = "IV"
    data.loc[data[at(data, "q")].index[10:17], "time"] = np.nan
    result = analyze(data.assign(unit=1), variables={"covariates": ["age", "stage", "unit"]})
    assert warned(result, "Site p", "overlap", "'III'", "'stage'")
    assert warned(result, "Site q", "folded", "'stage'")
    assert warned(result, "Site q", "7 rows", "blank time")
    assert warned(result, "blanks", "'age'") and warned(result, "'unit'", "left out")
    flow = next(site for site in result.document["patients"] if site["site"] == "q")
    assert (flow["read"], flow["analysed"]) == (at(data, "q").sum(), at(data, "q").sum() - 7)


def test_poor_overlap_is_truncated_counted_and_said(data):
    data.loc[at(data, "t"), "age"] += 25
    result = analyze(data)
    assert max(row["truncated"] for row in result.document["diagnostics"]["weights"]) > 0
    assert warned(result, "truncated") and warned(result, "poor overlap")


def test_weighting_improves_balance():
    data = cohort(9000)
    data.loc[at(data, "t"), "age"] += 6
    balance = pd.DataFrame(analyze(data).document["diagnostics"]["balance"]).query(
        "column == 'age'"
    )
    assert (balance.before < -0.2).all() and (balance.after.abs() < 0.1).all()


@pytest.mark.parametrize(
    ("change", "reason", "mediator_sources"),
    [
        (lambda rows: rows[rows.a == 1], "one arm only", ["q"]),
        (
            lambda rows: rows.assign(m=1.0 * (np.arange(len(rows)) < 3)),
            "level of the mediator",
            ["q"],
        ),
        (lambda rows: rows.assign(m=0.0), "level of the mediator", ["q"]),
        (lambda rows: rows.assign(m=np.nan), "none of its patients", ["q"]),
        (lambda rows: rows.head(3), "fewer than 5", ["q"]),
        (lambda rows: rows.drop(columns=["time", "event"]), "no outcome columns", ["p", "q"]),
        (lambda rows: rows.assign(event=0), "no events", ["p", "q"]),
        (lambda rows: rows.assign(time=1), "beyond its follow-up", ["p", "q"]),
    ],
)
def test_a_site_that_cannot_serve_is_left_out_with_its_reason(
    data, change, reason, mediator_sources
):
    tables = dict(iter(data.groupby("site")))
    tables["p"] = change(tables["p"])
    result = analyze(tables)
    assert result.document["outcome_sources"] == ["q"]
    assert result.document["mediator_sources"] == mediator_sources
    assert warned(result, "Site p is left out", reason)
    assert reason in " ".join(result.summary().split())
    del tables["q"]
    with pytest.raises(InputError, match=reason):
        analyze(tables)


def test_sites_too_small_to_serve_alone_contribute_to_a_pool():
    big = cohort(6000, sites=("t", "p"), missing=0)
    small = cohort(600, sites=[f"s{i}" for i in range(20)], seed=1, missing=0)
    data = pd.concat([big, small], ignore_index=True)
    result = analyze(data, analysis={"pooling": "both", "estimators": FIVE})
    assert (
        len(result.document["pools"]["all sources"])
        > len(analyze(data).document["outcome_sources"]) + 10
    )
    merged = analyze(
        data.assign(site=data.site.where(at(data, "t"), "p")), analysis={"estimators": FIVE}
    )
    for estimator in FIVE:
        wanted = effect(merged, estimator)
        assert effect(result, estimator)["estimate"] == pytest.approx(
            wanted["estimate"], abs=wanted["se"] / 2
        )
        assert effect(result, estimator)["se"] == pytest.approx(wanted["se"], rel=0.15)


def test_the_stroke_trial(trials):
    result = fedsim.analyze(
        trials / "ist.toml", federation={"backend": "local"}, analysis={"estimators": FIVE}
    )
    assert {row["site"] for row in result.document["left_out"]} == {"ARGE", "CZEC", "NORW", "SPAI"}
    assert result.document["communication"]["rounds"] <= 20
    for estimator in FIVE:
        low, high = effect(result, estimator)["ci"]
        assert -0.01 < low < 0.001 < high < 0.01


def test_one_stage_on_every_country_of_the_stroke_trial(trials):
    sections = {"data": {"sources": None}, "analysis": {"pooling": "both", "estimators": FIVE}}
    result = fedsim.analyze(trials / "ist.toml", federation={"backend": "local"}, **sections)
    assert {row["site"] for row in result.document["left_out"]} == {"FRAN", "JAPA"}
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


def test_the_colorectal_trials(trials):
    roles = {"treatment": "TREAT", "mediators": ["responder"], "time": "surv", "event": "SURVIND"}
    study = study_of(trials / "colorectal.csv", "TRIAL", 1, 0.25, [0.5, 0.75, 1.0], **roles)
    result = fedsim.analyze(study=study, analysis={"estimators": FIVE})
    assert len(result.document["outcome_sources"]) >= 15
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


@pytest.mark.parametrize("pooling", ["none", "both"])
def test_bootstrap_draws_that_a_thin_site_cannot_give_are_handled(pooling):
    data = cohort(1500, missing=0)
    size = 6 if pooling == "both" else 7
    thin = (
        cohort(600, ["r"], 1, missing=0)
        .groupby(["a"] if pooling == "both" else ["a", "m"])
        .head(size)
    )
    analysis = {"pooling": pooling, "bootstrap": 60, "level": 0.5, "estimators": ["gformula"]}
    result = analyze(pd.concat([data, thin]), variables={"covariates": []}, analysis=analysis)
    draws = effect(result, "gformula")["bootstrap"]["draws"]
    assert draws == 60 if pooling == "both" else warned(result, f"{60 - draws} of 60", "Site r")
