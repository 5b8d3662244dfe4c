"""The decomposition of heterogeneity, and its tests."""

import numpy as np
import pytest
from scipy import stats

from estimators.inference.estimate import Estimate
from estimators.inference.heterogeneity import decompose, weighted_chi2_tail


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
