"""Hessians that are estimated, or profiled."""

import numpy as np
import statsmodels.api as sm

from estimators.nuisances.secant import class_totals, multinomial_hessian_from_means, secant_update

RNG = np.random.default_rng(0)


def test_the_hessian_from_means_is_near_the_true_one_at_the_optimum():
    sizes = np.array([3000, 2000, 1000])
    classes = np.repeat(np.arange(3), sizes)
    x = np.vstack(
        [np.ones(6000), RNG.normal(size=(2, 6000)) + np.array([[0.3], [-0.2]]) * classes + 1]
    )
    gradient = (sizes[1:, None] / 6000 - (classes == np.array([[1], [2]]))) @ x.T
    np.testing.assert_allclose(
        class_totals(x @ x.T, gradient, sizes)[0], x[:, classes == 1].sum(axis=1)
    )
    fitted = sm.MNLogit(classes, x.T).fit(disp=0)
    true = -fitted.model.hessian(fitted.params.ravel("F"))
    found = multinomial_hessian_from_means(x @ x.T, gradient, 1.0 * sizes, None)
    # It is exact only as the classes' means come together.
    np.testing.assert_allclose(np.linalg.eigvals(np.linalg.solve(true, found)).real, 1, atol=0.2)


def test_a_secant_update_is_bfgs():
    root, (step, other) = RNG.normal(size=(4, 9)), RNG.normal(size=(2, 4))
    hessian, change = root @ root.T, step + 0.2 * other
    across = np.eye(4) - np.outer(step, change) / (step @ change)
    inverse = across @ np.linalg.inv(hessian) @ across.T + np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(secant_update(hessian, step, change), np.linalg.inv(inverse))
    assert secant_update(hessian, step, -change) is hessian
