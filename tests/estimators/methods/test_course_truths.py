"""Competing events, early events and visits against another library and known truths."""

from functools import cache

import numpy as np
import pytest
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

from estimators.formulas.incidence import (
    Exits,
    incidence,
    incidence_residual,
    incidence_residual_variance,
)
from estimators.formulas.survival import survival
from estimators.nuisances.risk_sets import RiskSets
from experiments.scenarios.course import Competing, EarlyEvents

from tests.support.cohorts import FIVE, analyze, cohort, effect
from tests.support.courses import SMALL, CompetingVisits, analyze_course, drawn, true_effect

KINDS = ["hazard", "censoring", "treatment", "missingness", "membership", "nested"]
SATURATED = {kind: {"kind": "glm", "interactions": 3} for kind in KINDS}
THREE = ["gformula", "onestep", "tmle"]


def one_source():
    rows = cohort(20_000, sites=("t", "p"), missing=0)
    return rows.assign(stage=rows.stage.replace("III", "II"))


def test_with_a_competing_event_an_arm_has_its_standardised_aalen_johansen_estimate():
    rows = one_source()
    rows["event"] *= 1 + (np.random.default_rng(0).random(len(rows)) < 0.2 + 0.3 * rows.m)
    result = analyze(
        rows,
        variables={"covariates": ["stage"], "competing_value": 2},
        analysis={"preset": "textbook", "estimators": FIVE, "effects": ["total"]},
        learners=SATURATED,
    )
    shares = rows[rows.site == "t"].stage.value_counts(normalize=True)
    for arm in (0, 1):
        own, expected = rows[(rows.site == "p") & (rows.a == arm)], np.zeros((2, 2))
        for (stage, _), cell in own.groupby(["stage", "m"]):
            curves = np.array(CumIncidenceRight(cell.time, cell.event).cinc)[:, :2]
            expected += curves * shares[stage] * len(cell) / (own.stage == stage).sum()
        for event, curve in zip((result, result.competing()), expected, strict=True):
            for entry in event.document["estimators"].values():
                found = entry["curves"][f"a{arm}_m{arm}"]["estimate"]
                np.testing.assert_allclose(found, curve, atol=1e-9)


def test_with_early_events_an_arm_has_its_standardised_kaplan_meier_estimate():
    """All censoring here is at the landmark or the horizon, so the mediator cannot inform it."""
    rows = one_source()
    result = analyze(
        rows,
        variables={"covariates": ["stage"]},
        followup={"landmark": 1, "early_events": "include"},
        analysis={"preset": "textbook", "estimators": THREE, "effects": ["total"]},
        learners=SATURATED,
    )
    shares = rows[rows.site == "t"].stage.value_counts(normalize=True)
    for arm in (0, 1):
        cells = rows[(rows.site == "p") & (rows.a == arm)].groupby("stage")
        expected = sum(shares[s] * SurvfuncRight(x.time, x.event).surv_prob[:2] for s, x in cells)
        for entry in result.document["estimators"].values():
            np.testing.assert_allclose(
                entry["curves"][f"a{arm}_m{arm}"]["estimate"], expected, atol=1e-9
            )


LARGE = {
    "competing": Competing(n=40_000, sources=1),
    "early events": EarlyEvents(n=40_000, sources=1),
    "visits": CompetingVisits(n=40_000, sources=1, visits=2),
}


@cache
def truth_of(name):
    return LARGE[name].truth()


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.parametrize(
    "wrong",
    [("hazard", "nested"), ("treatment", "censoring", "missingness", "membership")],
    ids=["regressions", "weights"],
)
def test_either_the_regressions_or_the_weights_may_be_wrong(name, wrong):
    """A wrong model has neither covariates nor confounders."""
    learners = {kind: {"kind": "glm", "interactions": 0} for kind in wrong}
    result = analyze_course(LARGE[name], learners=learners, analysis={"folds": 1})
    for key, minus in (("nie1", "a1_m0"), ("total", "a0_m0")):
        true = true_effect(truth_of(name), "a1_m1", minus)
        for estimator in ("onestep", "tmle"):
            found = effect(result, estimator, key)
            assert found["estimate"] == pytest.approx(true, abs=3.5 * found["se"])
            assert abs(true) > 3.5 * found["se"]


@pytest.mark.parametrize("name", LARGE)
def test_predicted_variances_agree_with_squared_influence_at_every_horizon(name):
    settings = {"curves": True, "folds": 1}
    predicted = analyze_course(LARGE[name], analysis=settings)
    squared = analyze_course(LARGE[name], analysis=settings, learners={"hazard": "glm"})
    np.testing.assert_allclose(predicted.curves().se, squared.curves().se, rtol=0.06, atol=1e-12)
    for key in ("nie1", "total"):
        assert effect(predicted, name=key)["rmst"]["se"] == pytest.approx(
            effect(squared, name=key)["rmst"]["se"], rel=0.05
        )


@pytest.mark.parametrize("competing", [False, True])
def test_the_incidence_residual_has_mean_zero_and_the_predicted_covariance(competing):
    rng, n = np.random.default_rng(1), 200_000
    first, second = rng.uniform(0.1, 0.3, (2, 4, 1)) * np.ones(n)
    one, two = rng.random((4, n)) < first, rng.random((4, n)) < second
    at_risk = np.vstack([np.ones(n), np.cumprod(~(one | two), axis=0)[:-1]]) > 0
    exits, inverse = Exits.of(first, second, competing), np.full((4, n), 1.3)
    own = (two & ~one if competing else one) & at_risk
    residual = incidence_residual(exits, inverse, RiskSets(at_risk, (one | two) & at_risk), own)
    variance, product = (
        x.mean(axis=1) for x in incidence_residual_variance(exits, inverse, at_risk)
    )
    risk, free = incidence(exits)[:, 0], survival(exits.either)[:, 0]
    expected = variance[:, None] + (product / free)[:, None] * (risk - risk[:, None])
    np.testing.assert_allclose(residual.mean(axis=1), 0, atol=0.005)
    np.testing.assert_allclose(np.triu(np.cov(residual)), np.triu(expected), atol=0.004)


@pytest.mark.parametrize("preset", ["auto", "textbook"])
@pytest.mark.slow
def test_the_competing_events_sandwich_matches_the_bootstrap_at_an_earlier_horizon(preset):
    scenario, settings = (
        SMALL["competing"],
        {"preset": preset, "estimators": FIVE[:3], "effects": ["total"]},
    )
    tables = drawn(scenario)
    whole = analyze_course(scenario, tables, analysis=settings | {"curves": True})
    early = analyze_course(
        scenario,
        tables,
        followup={"horizon": 2},
        analysis=settings | {"bootstrap": 60, "level": 0.9},
    )
    for long, short in ((whole, early), (whole.competing(), early.competing())):
        for estimator in FIVE[:3]:
            found = effect(short, estimator, "total")
            on_curve = effect(long, estimator, "total")["over_time"]["se"][1]
            assert found["se"] == pytest.approx(found["bootstrap"]["se"], rel=0.3)
            assert preset == "auto" or on_curve == pytest.approx(found["se"], rel=1e-6)
