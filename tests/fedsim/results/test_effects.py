"""What is reported for each effect."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support.cohorts import FIVE, analyze, cohort, effect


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


def test_every_interval_and_p_value_agrees_with_the_others(data):
    result = analyze(data[data.site != "q"], analysis={"estimators": FIVE, "level": 0.9})
    table, limits = result.tidy(), ["lower", "upper"]
    scale = (table.upper - table.estimate) / stats.norm.isf(0.05)
    np.testing.assert_allclose(table.p_value, 2 * stats.norm.sf(abs(table.estimate / scale)))
    widened = table.effect.str.startswith("nie") & table.estimator.isin(["onestep", "tmle"])
    np.testing.assert_allclose(scale[~widened], table.se[~widened])
    assert (scale / table.se)[widened].between(1.0001, 1.155).all()
    at_horizon = result.curves().query("time == 2 and quantity in @table.effect")
    for other in (result.confint(), result.pairs(), at_horizon):  # there is one pair
        np.testing.assert_allclose(other[limits], table[limits])
    just_zero = result.confint(1 - table.p_value[widened].iloc[0]).lower[widened.to_numpy()]
    assert just_zero.iloc[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("later", [[], ["m2"]])
def test_each_sources_mean_averages_over_the_other_roles_with_their_weights(later):
    weights = {"p": 1.0, "q": 2.0, "r": 5.0}
    result = analyze(
        cohort(6000, sites=[*"tpqr"]),
        data={"outcome_sources": ["r", "p"]},
        variables={"later_mediators": later},
        analysis={"preset": "textbook", "weights": weights},
    )
    pairs = result.pairs().query("estimator == 'tmle' and effect == 'nie1'")
    roles = [f"{role}_source" for role in result.document["roles"]]
    for role in roles:
        others = pairs[[other for other in roles if other != role]].map(weights.get).prod(axis=1)
        for index, source in enumerate(result.document[f"{role}s"]):
            share = (others * (pairs[role] == source)).to_numpy()
            share, found = share / share.sum(), effect(result)[f"by_{role}"]
            assert found["estimate"][index] == pytest.approx(share @ pairs.estimate)
            assert found["se"][index] ** 2 == pytest.approx(share @ result.covariance() @ share)
