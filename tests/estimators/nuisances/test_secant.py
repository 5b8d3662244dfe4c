"""Hessians that are estimated, or profiled."""

import numpy as np
import statsmodels.api as sm
from scipy.linalg import block_diag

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


def test_classes_that_differ_only_in_their_means_give_their_own_gram_matrices():
    cloud = np.random.default_rng(1).normal(size=(2, 50))
    shifts, copies = [(0, 0), (3, -1), (-2, 5)], [3, 2, 1]
    classes = [
        np.tile(np.vstack([np.ones(50), cloud + np.c_[list(shift)]]), times)
        for shift, times in zip(shifts, copies, strict=True)
    ]
    grams, sizes = [x @ x.T for x in classes], 50.0 * np.array(copies)
    gradient = np.outer(sizes[1:], sum(grams)[0]) / sizes.sum() - [gram[0] for gram in grams[1:]]
    stacked = np.vstack(grams[1:])
    expected = block_diag(*grams[1:]) - stacked @ np.linalg.solve(sum(grams), stacked.T)
    found = multinomial_hessian_from_means(sum(grams), gradient, sizes, None)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_secant_update_is_bfgs():
    root, (step, other) = RNG.normal(size=(4, 9)), RNG.normal(size=(2, 4))
    hessian, change = root @ root.T, step + 0.2 * other
    across = np.eye(4) - np.outer(step, change) / (step @ change)
    inverse = across @ np.linalg.inv(hessian) @ across.T + np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(secant_update(hessian, step, change), np.linalg.inv(inverse))
    assert secant_update(hessian, step, -change) is hessian
