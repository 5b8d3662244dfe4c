"""A site's own terms, solved for and profiled out."""

import numpy as np
import statsmodels.api as sm

from estimators.nuisances.borrowing import profile_information, solve_own

RNG = np.random.default_rng(0)


def test_own_coefficients_are_those_of_a_regression_with_an_offset():
    x, offset = np.vstack([np.ones(500), RNG.normal(size=500)]), RNG.normal(size=500)
    y = 1.0 * (RNG.logistic(size=500) < offset + x[1])
    expected = sm.GLM(y, x.T, sm.families.Binomial(), offset=offset).fit().params
    np.testing.assert_allclose(
        solve_own(x, offset[None], y[None], np.zeros(2)).coefficients, expected, atol=1e-7
    )


def test_the_profile_information_inverts_the_common_terms_covariance():
    root = RNG.normal(size=(4, 9))
    covariance = np.linalg.inv(root @ root.T + np.diag([2.0, 0, 3.0, 0]))
    found = profile_information(root @ root.T, [0, 2], np.array([2.0, 3.0]))
    np.testing.assert_allclose(found, np.linalg.inv(covariance[1::2, 1::2]))
