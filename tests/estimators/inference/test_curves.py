"""Bands, monotone curves, restricted means and ratios."""

import numpy as np
import pytest
from scipy import stats

from estimators.inference.curves import area_weights, as_survival, band, fieller
from estimators.inference.estimate import Estimate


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
