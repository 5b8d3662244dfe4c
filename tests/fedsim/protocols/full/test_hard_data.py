"""Data that break a naive analysis: each gives a sensible answer or a clear refusal."""

import numpy as np
import pandas as pd
import pytest

from fedsim import InputError

from tests.support.cohorts import FIVE, analyze, cohort, effect, numbers, warned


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


@pytest.mark.parametrize("pooling", ["none", pytest.param("both", marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", HARD)
def test_auto_survives(case, pooling):
    analysis = {"estimators": FIVE, "pooling": pooling, "effects": ["nie1", "nde0"]}
    result = analyze(HARD[case](cohort(4000)), analysis=analysis)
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
    result = analyze(tables, analysis={"small_sites": "leave_out"})
    assert result.document["outcome_sources"] == ["q"]
    assert result.document["mediator_sources"] == mediator_sources
    assert warned(result, "Site p is left out", reason)
    assert reason in " ".join(result.summary().split())
    del tables["q"]
    with pytest.raises(InputError, match=reason):
        analyze(tables, analysis={"small_sites": "leave_out"})


@pytest.mark.slow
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
