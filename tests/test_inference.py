"""Algebra on estimates: heterogeneity, bands, ratios and curves."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from estimators.inference.curves import area_weights, as_survival, band, fieller
from estimators.inference.estimate import Estimate
from estimators.inference.heterogeneity import decompose, weighted_chi2_tail

from support.cohorts import analyze, cohort, effect


@pytest.mark.parametrize("degrees", [1, 2, 7, 400])
@pytest.mark.parametrize("tail", [0.999, 0.5, 0.05, 1e-9])
def test_equal_weights_give_the_chi_squared_tail(degrees, tail):
    threshold = 3e-6 * stats.chi2.isf(tail, degrees)
    assert weighted_chi2_tail(threshold, np.full(degrees, 3e-6)) == pytest.approx(tail, rel=1e-6)


def test_unequal_weights_give_the_exact_tail_of_two_exponentials():
    exact = (5 * np.exp(-20 / 10) - np.exp(-20 / 2)) / 4
    assert weighted_chi2_tail(20.0, np.array([5.0, 5.0, 1.0, 1.0, 0.0])) == pytest.approx(
        exact, rel=1e-6
    )


def test_components_follow_the_papers_formulas_under_unequal_weights():
    values, w, q = (
        np.random.default_rng(0).normal(size=(2, 3)),
        np.array([0.3, 0.7]),
        np.array([0.2, 0.3, 0.5]),
    )
    found, mean = decompose(Estimate(values, np.eye(6)), [w, q]), w @ values @ q
    assert found["outcome"].plugin == pytest.approx(w @ (values @ q - mean) ** 2)
    assert found["mediator"].plugin == pytest.approx(q @ (w @ values - mean) ** 2)
    assert found["total"].plugin == pytest.approx(w @ (values - mean) ** 2 @ q)


def test_without_heterogeneity_the_correction_is_unbiased_and_the_tests_hold_their_size():
    rng = np.random.default_rng(0)
    root = np.hstack(
        [
            np.kron(np.diag([1, 2, 3]), np.ones((3, 1))),
            np.kron(np.ones((3, 1)), np.eye(3)),
            0.2 * np.eye(9),
        ]
    )
    shares = [[0.2, 0.3, 0.5], [1 / 3] * 3]
    draws = [
        decompose(Estimate((root @ rng.normal(size=15)).reshape(3, 3), root @ root.T), shares)
        for _ in range(600)
    ]
    for name in draws[0]:
        assert stats.ttest_1samp([draw[name].corrected for draw in draws], 0).pvalue > 1e-3
        assert stats.kstest([draw[name].p_value for draw in draws], "uniform").pvalue > 1e-3


def test_the_band_of_independent_estimates_is_sidaks():
    _, high = band(Estimate(np.zeros(6), np.eye(6)), 0.95)
    np.testing.assert_allclose(high, stats.norm.isf((1 - 0.95 ** (1 / 6)) / 2), rtol=0.01)


def test_curves_are_projected_as_isotonic_regression_does():
    from sklearn.isotonic import isotonic_regression

    values = np.random.default_rng(0).normal(np.linspace(1.1, -0.1, 30), 0.1)
    np.testing.assert_allclose(
        as_survival(values), isotonic_regression(values, y_min=0, y_max=1, increasing=False)
    )


def test_restricted_means_by_steps_and_by_lines():
    survival = np.array([0.8, 0.5])
    for stepwise, expected in ((True, 2 + 3 * 0.8), (False, 2 * 0.9 + 3 * 0.65)):
        constant, weights = area_weights(1.0, [3, 6], stepwise)
        assert constant + weights @ survival == pytest.approx(expected)


def test_fiellers_limits_are_where_the_test_of_the_ratio_turns():
    pair = Estimate(np.array([1.0, 4.0]), np.array([[0.2, 0.1], [0.1, 1.0]]))
    for limit in fieller(pair, 0.95):
        contrast = pair.mapped(np.array([[1.0, -limit]]))
        assert abs(contrast.value / contrast.se) == pytest.approx(1.959964)
    assert fieller(Estimate(np.array([1.0, 1.0]), np.eye(2)), 0.95) is None


def test_the_proportion_is_called_uninformative_when_the_total_may_be_zero(data):
    twins = data.assign(a=1 - data.a)
    result = analyze(pd.concat([data, twins]), analysis={"preset": "textbook"})
    assert not result.document["estimators"]["tmle"]["proportion_mediated"]["nie1"]["informative"]
    assert "not informative" in " ".join(result.summary().split())


def test_means_follow_the_chosen_weights(data):
    sizes = data.site.value_counts()[["p", "q"]].to_numpy()
    for weights, shares in (
        ("size", sizes / sizes.sum()),
        ({"p": 3, "q": 1}, np.array([0.75, 0.25])),
    ):
        result = analyze(data, analysis={"weights": weights})
        found, flat = effect(result), np.kron(shares, shares)
        assert found["estimate"] == pytest.approx(shares @ found["pairs"] @ shares)
        assert found["se"] ** 2 == pytest.approx(flat @ result.covariance() @ flat)


def test_each_point_of_a_curve_is_the_analysis_with_that_horizon_and_adds_no_round(data):
    analysis = {"preset": "textbook"}
    whole, early = (analyze(data, followup={"horizon": h}, analysis=analysis) for h in (2, 1))
    for key in ("estimate", "se"):
        assert effect(whole)["over_time"][key][0] == pytest.approx(effect(early)[key], abs=1e-9)
    assert whole.document["communication"]["rounds"] == early.document["communication"]["rounds"]
    curves = whole.document["estimators"]["tmle"]["curves"]
    ratio = (1 - curves["a1_m1"]["estimate"][-1]) / (1 - curves["a1_m0"]["estimate"][-1])
    assert effect(whole)["risk_ratio"]["estimate"] == pytest.approx(ratio)


def test_curves_and_their_limits_fall_and_stay_in_range():
    data = cohort(500)
    data["time"] = data.time * 4 - np.random.default_rng(0).random(len(data)) * 4
    result = analyze(
        data,
        followup={"grid": [0.02, 0.05, 0.5, 0.55, 3, 6]},
        analysis={"estimators": ["ipcw", "onestep"]},
    )
    curves = result.curves().query("quantity.str.startswith('a')").drop(columns=["se", "time"])
    for _, curve in curves.groupby(["estimator", "quantity"]):
        values = curve[["band_lower", "lower", "estimate", "upper", "band_upper"]].to_numpy()
        assert (np.diff(values, axis=0) <= 0).all() and (np.diff(values, axis=1) >= -1e-12).all()
        assert values.min() >= 0 and values.max() <= 1
