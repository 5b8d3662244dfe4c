"""The five estimators against plain counting, a numerical derivative, and known truths."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from estimators.estimand.effects import COUNTERFACTUALS, EFFECTS
from fedsim import InputError

from tests.support.cohorts import FIVE, analyze, cohort, numbers
from tests.support.plain import counting_theta

FULL = {"kind": "glm", "interactions": 3}


NO_COVARIATES = {"kind": "glm", "interactions": 0}


ROLES = ["mediator", "later_mediator"]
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
        arms = COUNTERFACTUALS[theta].chain([*ROLES[: len(mediators)], "outcome"]).arms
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

    arrays = {name: np.array(column.tolist()) for name, column in cells.items()}

    def moved(row, step):
        counts = arrays | {"count": arrays["count"] + step * (cells.index == row)}
        return plug_in(counts, EFFECTS[name].plus.label) - plug_in(
            counts, EFFECTS[name].minus.label
        )

    unmoved = moved(0, 0.0)
    influence = np.array([(moved(row, 1e-5) - unmoved) / 1e-5 for row in cells.index])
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
    unblurred = {"variables": {"later_mediators": ["m2"]}, "privacy": {"min_cell": 1}}
    result = analyze(data, **unblurred)
    assert any("17 patients" in text and "monotone" in text for text in result.warnings)
    data.loc[rows, "m2"] = np.nan
    np.testing.assert_allclose(numbers(analyze(data, **unblurred)), numbers(result))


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
