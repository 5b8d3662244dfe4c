"""The one-shot regressions and their tests of fit, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import chi2

from estimators.methods.lack_of_fit import FittedRegression, lack_of_fit, score_sums
from estimators.methods.oneshot import regress
from estimators.models.basis import Factor, design

RNG = np.random.default_rng(0)
X = RNG.normal(size=(2, 600))
Y = (X[0] + 0.2 * X[0] * X[1] + RNG.normal(size=600) * (1 + X[1] ** 2) ** 0.5)[None]
TERMS = [(), (Factor(0),), (Factor(1),)]
MATRIX = design(TERMS, X)


def test_coefficients_and_their_influence_give_the_hc2_covariance():
    coefficients, solver, residuals = regress(TERMS, MATRIX, Y)
    expected = sm.OLS(Y[0], MATRIX.T).fit(cov_type="HC2")
    np.testing.assert_allclose(coefficients[0], expected.params)
    np.testing.assert_allclose((solver * residuals**2) @ solver.T, expected.cov_params())


def test_the_test_of_fit_is_wooldridges_robust_score_test_with_bonferronis_correction():
    residuals = sm.OLS(Y[0], MATRIX.T).fit().resid
    fitted = FittedRegression(X, MATRIX, np.linalg.pinv(MATRIX.T), residuals[None])
    tested = [(Factor(0), Factor(1)), (Factor(0, "step", 0.0),)]
    untested = [(Factor(0),), (Factor(0, "step", 2.6),)]
    statistics = []
    for values in design(tested, X):
        products = residuals * sm.OLS(values, MATRIX.T).fit().resid
        statistics.append(600 - sm.OLS(np.ones(600), products).fit().ssr)
    found = lack_of_fit(score_sums(fitted, tested + untested))
    assert found == pytest.approx(2 * chi2.sf(max(statistics), 1))
