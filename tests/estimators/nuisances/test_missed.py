"""Weights for missed blocks, against their defining equations and a numerical derivative."""

import numpy as np
import pytest
from scipy.special import expit

from estimators.nuisances.missed import MissedBlock, calibrate
from estimators.variance.missed import added_by_missed_blocks, with_missed_blocks

from tests.support.cohorts import analyze, cohort, effect, serious


def sample(rows):
    rng = np.random.default_rng(0)
    terms = np.vstack([np.ones(rows), rng.normal(size=rows), rng.random(rows) < 0.3])
    is_complete = rng.random(rows) < expit(0.5 * terms[1] + 1.5 * terms[2])
    return terms, is_complete, terms[1] + 2 * terms[2] + rng.normal(size=rows)


def block_of(terms, is_complete, weights):
    rows = len(weights)
    odds, inverse = calibrate(terms, is_complete, weights, np.zeros(rows), np.zeros(len(terms)))
    return MissedBlock(1, np.arange(rows), is_complete, terms, weights, odds, inverse)


def test_the_weighted_rows_have_the_totals_of_all_rows():
    terms, is_complete, _ = sample(300)
    weights = np.linspace(0.5, 3, 300)
    block = block_of(terms, is_complete, weights)
    np.testing.assert_allclose(terms @ (weights * is_complete * (1 + block.odds)), terms @ weights)


def test_the_influence_is_the_derivative_of_a_weighted_total_in_each_rows_weight():
    terms, is_complete, y = sample(80)
    weights = np.linspace(0.5, 3, 80)

    def weighted(weights):
        return weights * is_complete * (1 + block_of(terms, is_complete, weights).odds) * y

    slopes = [
        (weighted(weights + step).sum() - weighted(weights - step).sum()) / 2e-4
        for step in 1e-4 * np.eye(80)
    ]
    found = with_missed_blocks(
        {1: weighted(weights)[None]}, [block_of(terms, is_complete, weights)]
    )
    np.testing.assert_allclose(found[0], weights * slopes, atol=1e-6)


def test_the_added_variance_is_that_of_the_law():
    """The residual has variance 1, so it is E[1 / ρ − 1] = E[exp(−η)]."""
    rows = 200_000
    terms, is_complete, y = sample(rows)
    block = block_of(terms, is_complete, np.ones(rows))
    stands_for = np.vstack([np.ones(rows), is_complete * (1 + block.odds)])
    (added,) = added_by_missed_blocks({1: (stands_for[1] * y)[None]}, [block], stands_for)
    assert np.mean(added**2) == pytest.approx(np.exp(0.125) * (0.7 + 0.3 * np.exp(-1.5)), rel=0.02)


def test_a_case_cohort_has_the_total_of_all_rows_and_the_old_assumption_has_not():
    whole = cohort(9000, missing=0)
    unseen = (whole.event == 0) & (np.random.default_rng(0).random(len(whole)) < 0.7)
    sampled = whole.assign(m=whole.m.mask(unseen))
    analysis = {"effects": ["nie1", "total"]}
    expected, found = (analyze(rows, analysis=analysis) for rows in (whole, sampled))
    by_history = analyze(sampled, analysis=analysis | {"missing_mediators": "by_history"})
    total = effect(expected, name="total")
    assert effect(found, name="total")["estimate"] == pytest.approx(
        total["estimate"], abs=0.3 * total["se"]
    )
    assert 0.97 < effect(found, name="total")["se"] / total["se"] < 1.15
    assert effect(found)["se"] > 1.1 * effect(expected)["se"]
    risks = [
        x.curves().query("quantity == 'a0_m0'").estimate.iloc[-1]
        for x in (expected, found, by_history)
    ]
    assert abs(risks[1] - risks[0]) < 0.005 and abs(risks[2] - risks[0]) > 0.1


def test_those_who_all_died_before_the_measurement_cannot_be_made_up_for():
    rows = cohort(missing=0)
    result = analyze(rows.assign(m=rows.m.mask((rows.time == 1) & (rows.event == 1))))
    assert serious(result, "by about time 1 all but never have 'm'", "followup.landmark")
