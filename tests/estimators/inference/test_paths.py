"""The scores of the two paths, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from scipy.stats import norm

from estimators.inference.paths import hazard_score, joint_test, treatment_scores

from tests.support.cohorts import analyze, cohort, effect

RNG = np.random.default_rng(0)
HISTORY = np.vstack([np.ones(500), RNG.normal(size=(2, 500))])
ARM = 1.0 * (RNG.random(500) < expit(HISTORY[1]))
MEDIATOR = 0.2 * ARM + HISTORY[1] + RNG.normal(size=500)


def test_the_first_path_is_the_product_of_two_residuals():
    ((score, variance),) = treatment_scores(MEDIATOR[None], ARM, HISTORY, np.ones(500))
    arm, mediator = (sm.OLS(each, HISTORY.T).fit() for each in (ARM, MEDIATOR))
    terms = arm.resid * mediator.resid
    assert score == pytest.approx(terms.sum())
    assert variance == pytest.approx(terms**2 @ (1 / (1 - arm.get_influence().hat_matrix_diag)))


def test_the_second_is_the_score_test_of_a_logistic_hazard():
    event = RNG.random(500) < expit(-1 + HISTORY[1] + 0.2 * MEDIATOR)
    null = sm.GLM(1.0 * event, HISTORY.T, sm.families.Binomial()).fit(tol=1e-12)
    risk = np.ones((1, 500), bool), event[None]
    found = hazard_score(MEDIATOR, HISTORY, lambda _: null.mu[None], risk, None)
    statistic, *_ = null.score_test(exog_extra=MEDIATOR[:, None], observed=False)
    weights = null.mu * (1 - null.mu)
    squares = weights * sm.WLS(MEDIATOR, HISTORY.T, weights).fit().resid ** 2
    assert found.score**2 / squares.sum() == pytest.approx(statistic.item())
    leverage = null.get_influence(observed=False).hat_matrix_diag
    assert found.variance == pytest.approx(np.sum(squares / (1 - leverage)))


def test_both_paths_must_be_of_one_mediator():
    first = np.array([[5.0, 1.0], [0.5, 1.0], [3.0, 1.0]])
    second = np.array([[[0.4, 1.0]], [[6.0, 1.0]], [[2.5, 1.0]]])
    found = joint_test(["a", "b", "c"], first, second)
    assert found.mediator == "c" and found.p_value == pytest.approx(3 * 2 * norm.sf(2.5))
    assert joint_test(["a", "b"], first[:2], second[:2]).p_value == 1


def test_each_effect_is_tested_in_its_own_arm():
    rows = cohort(9000, missing=0)
    chance = expit(-1 - rows.m * rows.a)
    rows = rows.assign(time=1, event=1 * (np.random.default_rng(1).random(len(rows)) < chance))
    result = analyze(rows, followup={"grid": [1]})
    treated, untreated = (effect(result, name=name)["joint_test"] for name in ("nie1", "nie0"))
    assert (
        treated["p_value"] < 1e-6 and untreated["to_mediator"] < 1e-6 < 0.01 < untreated["p_value"]
    )
    assert "Are both paths there? Yes: the joint test has p < 0.001" in result.summary()
    assert "joint_test" not in effect(result, name="total")
