"""The five estimators against plain counting, a numerical derivative, and known truths."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from estimators.estimand import EFFECTS, arms_of
from estimators.cohort import bin_followup, draw_folds
from fedsim import InputError

from support.cohorts import FIVE, analyze, cohort, effect, numbers
from support.plain import counting_theta, one_stage_theta

FULL = {"kind": "glm", "interactions": 3}
NO_COVARIATES = {"kind": "glm", "interactions": 0}
KINDS = ["hazard", "censoring", "treatment", "missingness", "membership", "nested"]


@pytest.fixture(scope="module", params=[["m"], ["m", "m2"]], ids=["one mediator", "two mediators"])
def saturated(request):
    data = cohort(60_000).assign(stage=lambda rows: rows.stage.replace("III", "II"))
    mediators = request.param
    result = analyze(
        data,
        variables={
            "covariates": ["stage"],
            "mediators": mediators[:1],
            "later_mediators": mediators[1:],
        },
        analysis={"preset": "textbook", "estimators": FIVE},
        learners=dict.fromkeys(KINDS, FULL),
    )
    cells = (
        data[["site", "stage", "a", *mediators, "time", "event"]]
        .value_counts(dropna=False)
        .reset_index()
    )

    def plug_in(counts, theta, horizon=2):
        arms = arms_of(theta, len(mediators) + 1)
        groups = (
            list(zip(sites[::-1], arms, strict=True)) for sites in product("pq", repeat=len(arms))
        )
        return np.array([counting_theta(counts, chain, horizon, mediators) for chain in groups])

    return result, cells, plug_in


def test_saturated_models_give_the_kaplan_meier_plug_in(saturated):
    result, cells, plug_in = saturated
    for entry in result.document["estimators"].values():
        for theta, values in entry["theta"].items():
            np.testing.assert_allclose(np.ravel(values), plug_in(cells, theta), atol=1e-9)
            assert entry["curves"][theta]["estimate"][0] == pytest.approx(
                plug_in(cells, theta, 1).mean(), abs=1e-9
            )


def test_influence_function_and_sandwich_match_a_numerical_derivative(saturated):
    """The derivative in a row's count is its influence, so the cross-products must agree."""
    result, cells, plug_in = saturated
    name = "nie1_first" if "m2" in cells else "nie1"

    def moved(row, step):
        counts = cells.assign(count=cells["count"] + step * (cells.index == row))
        return plug_in(counts, EFFECTS[name][0]) - plug_in(counts, EFFECTS[name][1])

    influence = np.array([(moved(row, 0.01) - moved(row, -0.01)) / 0.02 for row in cells.index])
    expected = influence.T @ (influence * cells["count"].to_numpy()[:, None])
    for estimator in FIVE:
        np.testing.assert_allclose(
            result.covariance(estimator, name), expected, atol=1e-6 * expected.max()
        )


@pytest.mark.parametrize("preset", ["textbook", "auto"])
def test_effects_and_components_add_up(preset):
    result = analyze(
        cohort(6000),
        variables={"later_mediators": ["m2"]},
        analysis={"preset": preset, "estimators": FIVE},
    )
    for entry in result.document["estimators"].values():
        pairs = {name: np.array(values["pairs"]) for name, values in entry["effects"].items()}
        for arm in "01":
            np.testing.assert_allclose(
                pairs[f"nie{arm}_first"] + pairs[f"nie{arm}_second"], pairs[f"nie{arm}"]
            )
            np.testing.assert_allclose(
                pairs[f"nie{arm}"] + pairs[f"nde{1 - int(arm)}"], pairs["total"]
            )
        parts = dict(entry["effects"]["nie1_first"]["heterogeneity"])
        total = parts.pop("total")
        assert len(parts) == 7
        for key in ("plugin", "corrected"):
            assert sum(part[key] for part in parts.values()) == pytest.approx(total[key])


def test_missingness_that_is_not_monotone_is_counted_and_made_monotone():
    data = cohort(6000)
    rows = data[(data.site == "p") & data.m2.notna()].index[:17]
    data.loc[rows, "m"] = np.nan
    result = analyze(data, variables={"later_mediators": ["m2"]})
    assert any("17 patients" in text and "monotone" in text for text in result.warnings)
    data.loc[rows, "m2"] = np.nan
    np.testing.assert_allclose(
        numbers(analyze(data, variables={"later_mediators": ["m2"]})), numbers(result)
    )


@pytest.fixture(scope="module")
def confounded():
    """One binary covariate drives everything, so leaving it out makes any model clearly wrong."""
    rng, n = np.random.default_rng(0), 300_000
    site = rng.choice(["t", "k", "p"], n)
    x = 1.0 * (rng.random(n) < pd.Series(site).map({"t": 0.75, "k": 0.3, "p": 0.35}).to_numpy())

    def mediator(x, a):
        return expit(-1 + 1.5 * a + 1.0 * x)

    def hazard(x, m):
        return expit(-1.8 - 0.8 * m + 1.8 * x)

    a = 1 * (rng.random(n) < expit(0.4 - x))
    m = 1 * (rng.random(n) < mediator(x, a))
    fails, leaves = rng.geometric(hazard(x, m)), rng.geometric(expit(-2 + 2 * x))
    rows = {
        "site": site,
        "x": x,
        "a": a,
        "m": m,
        "time": np.minimum(fails, leaves),
        "event": fails <= leaves,
    }
    truth = sum(
        share * abs(1 - m - mediator(x, 0)) * (1 - hazard(x, m)) ** 2
        for x, share in ((0, 0.25), (1, 0.75))
        for m in (0, 1)
    )
    return pd.DataFrame(rows), truth


@pytest.mark.parametrize(
    ("wrong", "consistent"),
    [
        pytest.param(["membership", "treatment", "censoring"], True, id="hazard and b"),
        pytest.param(["nested", "censoring"], True, id="hazard and W"),
        pytest.param(["hazard", "nested"], True, id="censoring, Omega and W"),
        pytest.param(["hazard", "W alone"], True, id="censoring, Omega and b"),
        pytest.param(["hazard", "membership"], False, id="neither hazard nor Omega"),
        pytest.param(["nested", "membership"], False, id="neither b nor W"),
    ],
)
def test_multiple_robustness(confounded, wrong, consistent):
    data, truth = confounded
    learners = {kind: NO_COVARIATES if kind in wrong else FULL for kind in KINDS}
    analysis = {"preset": "textbook", "effects": ["nie1"]}
    if "W alone" in wrong:  # through the mediator's own model, Ω does not involve π at site p
        learners["mediator"] = learners.pop("nested")
        analysis["treatment_probability"] = {"p": 0.8}
    sources = {"outcome_sources": ["k"], "mediator_sources": ["p"]}
    result = analyze(
        data, data=sources, variables={"covariates": ["x"]}, analysis=analysis, learners=learners
    )
    for entry in result.document["estimators"].values():
        error = abs(entry["theta"]["a1_m0"][0][0] - truth) / entry["curves"]["a1_m0"]["se"][-1]
        assert error < 3.5 if consistent else error > 10


def test_one_stage_equals_a_plain_implementation_on_the_pooled_rows():
    data = cohort(6000, sites=("t", "p", "q", "r"))
    result = analyze(data, analysis={"preset": "textbook", "estimators": FIVE, "pooling": "both"})
    assert result.document["pools"] == {"all sources": ["p", "q", "r"]}
    for arm, mediator_arm in product((0, 1), repeat=2):
        for estimator, expected in one_stage_theta(data, arm, mediator_arm).items():
            theta = result.document["estimators"][estimator]["theta"][f"a{arm}_m{mediator_arm}"]
            assert theta == [[pytest.approx(expected, abs=1e-7)]]


@pytest.mark.parametrize("later", [[], ["m2"]])
def test_one_stage_standard_errors_equal_those_of_one_merged_site(later):
    data, analysis = (
        cohort(6000, sites=("t", "p", "q", "r")),
        {"preset": "textbook", "estimators": FIVE},
    )
    variables = {"later_mediators": later}
    pooled = analyze(data, variables=variables, analysis=analysis | {"pooling": "both"})
    merged = analyze(
        data.assign(site=data.site.where(data.site == "t", "p")),
        variables=variables,
        analysis=analysis,
    )
    np.testing.assert_allclose(numbers(pooled), numbers(merged), atol=1e-7)


@pytest.mark.parametrize("preset", ["textbook", "auto"])
def test_with_one_source_pooling_changes_nothing(preset):
    data, analysis = cohort(sites=("t", "p")), {"preset": preset, "estimators": FIVE}
    alone, pooled = (analyze(data, analysis=analysis | {"pooling": p}) for p in ("none", "both"))
    np.testing.assert_array_equal(numbers(pooled), numbers(alone))
    assert effect(alone)["heterogeneity"]["total"]["p_value"] is None


@pytest.mark.parametrize(
    ("pooling", "shape", "kept"), [("outcome", (1, 2), "mediator"), ("mediator", (2, 1), "outcome")]
)
def test_partial_pooling_keeps_the_other_sides_heterogeneity(pooling, shape, kept):
    data = cohort(9000)
    result, apart = (
        analyze(data, analysis={"pooling": p, "estimators": FIVE}) for p in (pooling, "none")
    )
    for estimator in FIVE:
        found = effect(result, estimator)
        assert np.shape(found["pairs"]) == shape
        assert found["heterogeneity"][pooling]["p_value"] is None
        assert 0 < found["heterogeneity"][kept]["p_value"] <= 1
        assert found["estimate"] == pytest.approx(
            effect(apart, estimator)["estimate"], abs=found["se"] / 2
        )
        assert found["se"] == pytest.approx(effect(apart, estimator)["se"], rel=0.1)


def test_borrowing_without_covariates_is_site_by_site(data):
    """Sites keep their own intercepts and effects, so only covariates' coefficients are shared."""
    analysis, variables = {"preset": "textbook", "estimators": FIVE}, {"covariates": []}
    alone, borrowed = (
        analyze(data, variables=variables, analysis=analysis | {"borrow": b}) for b in (False, True)
    )
    np.testing.assert_allclose(numbers(borrowed), numbers(alone), atol=1e-7)


def test_the_sandwich_under_borrowing_truncation_and_penalties_agrees_with_the_bootstrap(data):
    """300 draws estimate a standard error to 4%."""
    analysis = {
        "estimators": FIVE[:3],
        "borrow": True,
        "bootstrap": 300,
        "effects": ["total"],
        "curves": False,
    }
    result = analyze(data, analysis=analysis)
    for estimator in FIVE[:3]:
        found = effect(result, estimator, "total")
        np.testing.assert_allclose(found["bootstrap"]["pairs_se"], found["pairs_se"], rtol=0.15)


def test_too_few_bootstrap_draws_are_refused(data):
    with pytest.raises(InputError, match="at least 500"):
        analyze(data, analysis={"bootstrap": 200, "level": 0.99})


def test_follow_up_is_rounded_up_for_events_and_to_the_nearest_point_for_censoring():
    time = np.array([31, 60, 61, 44, 45, 74, 76, 95, 200, 0.1 * 3 * 200])
    event = np.array([1, 1, 1, 0, 0, 0, 0, 1, 0, 1]) > 0
    last, failed = bin_followup(time, event, 30.0, [60, 90, 120], 2)
    assert last.tolist() == [1, 1, 2, 0, 1, 1, 2, 3, 3, 1]
    assert failed.tolist() == [True] * 3 + [False] * 6 + [True]


def test_continuous_follow_up_with_a_landmark_recovers_the_true_survival():
    rng, data = np.random.default_rng(1), cohort(120_000, missing=0)
    fails, leaves = rng.exponential(10, len(data)), rng.exponential(8, len(data))
    data = data.assign(time=np.minimum(fails, leaves), event=fails <= leaves)
    result = analyze(
        data,
        variables={"covariates": []},
        followup={"landmark": 1, "grid": [2, 3, 4, 5, 6, 7]},
        analysis={"preset": "textbook", "estimators": FIVE, "effects": ["total"]},
    )
    for entry in result.document["estimators"].values():
        curve = entry["curves"]["a1_m1"]
        assert curve["estimate"][-1] == pytest.approx(np.exp(-0.6), abs=3.5 * curve["se"][-1])
        assert curve["rmst"]["estimate"] == pytest.approx(
            10 * (1 - np.exp(-0.6)), abs=3.5 * curve["rmst"]["se"]
        )


def test_printed_ipcw_is_refused_when_nobody_is_followed_past_the_horizon(data):
    with pytest.raises(InputError, match="tie_safe"):
        analyze(
            data, followup={"grid": [1, 2, 3]}, analysis={"estimators": ["ipcw"], "ipcw": "printed"}
        )


@pytest.mark.parametrize("seed", range(5))
def test_folds_share_rare_events_and_rare_mediators_evenly(seed):
    rng = np.random.default_rng(seed)
    event, flag = rng.random((2, 400)) < 0.03
    folds = draw_folds(rng.integers(2, size=400), event, flag, 5, rng)
    for rows in (event, flag, folds >= 0):
        assert np.ptp(np.bincount(folds[rows], minlength=5)) <= 1
