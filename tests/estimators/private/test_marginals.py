"""Public domains, and the features that follow from a noisy histogram."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

from estimators.private.marginals import Domain, Marginal

from tests.support.private_samples import AGE, STAGE, normal_marginal


def test_each_value_has_its_bin_and_clipped_ones_and_blanks_their_own():
    values = np.array([0.0, 1.9, 2.0, 95.9, 96.0, 0.0, 96.0, np.nan])
    clipped = np.array([0, 0, 0, 0, 0, 1, 1, 0], bool)
    assert AGE.cell_of(values, clipped).tolist() == [0, 0, 1, 47, 47, 48, 49, 50]
    assert Domain("x", 10, 58).cell_of(np.array([13.5]), clipped[:1]).tolist() == [3]
    assert STAGE.cell_of(np.array([2.0, np.nan]), clipped[:2]).tolist() == [2, 3]
    assert (AGE.cells, STAGE.cells) == (51, 4)


@pytest.mark.parametrize("rows", [300, 1000, 1300])
def test_noisy_counts_are_projected_on_the_simplex(rows):
    counts = np.r_[np.random.default_rng(0).normal(15, 25, 48), 30, 20, 0]
    filled = counts[:48] + np.r_[30, np.zeros(46), 20]
    total = min(rows, filled.sum())
    shift = brentq(lambda cut: np.maximum(filled - cut, 0).sum() - total, -100, 200)
    expected = (np.maximum(filled - shift, 0) / total + 1e-3 / 48) / 1.001
    np.testing.assert_allclose(Marginal.of(AGE, counts, 25.0, rows).shares, expected, atol=1e-10)


def test_blanks_are_flagged_only_above_the_noise():
    counts = np.array([400.0, 300, 200, 100])
    assert Marginal.of(STAGE, counts, 34.0, 1000).blank == 0
    found = Marginal.of(STAGE, counts, 33.0, 1000)
    assert found.blank == 0.1
    np.testing.assert_allclose(found.shares, [4 / 9, 3 / 9, 2 / 9], atol=1e-3)


def test_a_normal_variable_gets_its_standard_score():
    marginal, values = normal_marginal(AGE, 50, 10), np.array([30.0, 44, 50, 62])
    np.testing.assert_allclose(marginal.linear(values)[0], (values - 50) / 10, atol=0.02)
    np.testing.assert_allclose(marginal.response(values), (values - 50) / 10, atol=1e-5)
    np.testing.assert_allclose(marginal.quantile(norm.cdf(values, 50, 10)), values, atol=1e-3)
    assert marginal.linear(np.array([0.0, 96])).tolist() == [[-4, 4]]
    np.testing.assert_allclose(marginal.response(np.array([0.0, 96])), norm.ppf([0.002, 0.998]))


def test_dummies_and_the_flag_of_blanks_are_standardised():
    marginal = Marginal(STAGE, np.array([0.49, 0.5, 0.01]), 0.2)
    expected = [[-1, 1, -1, 0], [-0.04, -0.04, 3.96, 0], [-0.5, -0.5, -0.5, 2]]
    np.testing.assert_allclose(marginal.linear(np.array([0, 1, 2, np.nan])), expected)


def test_waves_are_cosines_of_the_rank():
    values = np.array([30.0, 44, 50, 62, np.nan])
    expected = np.sqrt(2) * np.cos(np.pi * np.arange(2, 7)[:, None] * norm.cdf(values, 50, 10))
    found = normal_marginal(AGE, 50, 10).waves(values, 6)
    np.testing.assert_allclose(found, np.nan_to_num(expected), atol=1e-4)
