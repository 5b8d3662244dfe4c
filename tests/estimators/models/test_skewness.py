"""The transformation of skewed columns."""

import numpy as np
import pytest
from scipy.stats import lmoment, norm

from estimators.models.skewness import l_moments, log_deviation, unskewed

NORMAL = norm.ppf((np.arange(20_000) + 0.5) / 20_000)


def test_l_moments_are_scipys():
    values = np.sort(np.random.default_rng(0).gamma(2, size=50))
    np.testing.assert_allclose(l_moments(values), lmoment(values, [2, 3], standardize=False))


@pytest.mark.parametrize("sigma", [0.7, 1.2, -0.9])
def test_a_log_normal_column_becomes_its_normal_scores_wherever_it_starts(sigma):
    values = 40 + 3 * np.sign(sigma) * np.exp(sigma * NORMAL)
    second, third = l_moments(values)
    assert log_deviation(third / second) == pytest.approx(sigma, abs=0.01)
    scores = unskewed((values - values.mean()) / second, sigma)
    assert np.abs(scores - NORMAL)[np.abs(NORMAL) < 1.3].max() < 0.05
    assert (np.diff(scores) > 0).all()


def test_a_slight_skew_is_left_alone():
    second, third = l_moments(np.exp(0.4 * NORMAL))
    assert log_deviation(third / second) == 0
