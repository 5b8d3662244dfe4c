"""Newton's method, and its linear algebra."""

import numpy as np
import pytest

from estimators.models.newton import NewtonSolver, independent, invert_independent

RNG = np.random.default_rng(0)
X = RNG.normal(size=(6, 80))
HESSIAN = X @ X.T


def solved(truth, groups):
    solver = NewtonSolver(np.zeros(6), np.ones(6), groups)
    for _ in range(40):
        solver._decrement = np.inf  # so that it goes on tuning
        gap = solver.coefficients - truth
        solver.update(gap @ HESSIAN @ gap / 2, HESSIAN @ gap, HESSIAN)
    return solver


def test_a_tuned_penalty_is_the_mode_of_the_marginal_likelihood():
    truth, groups = RNG.normal(0, 0.2, 6), np.array([0, 1, 1, 1, 1, 1])

    def evidence(precision):
        covariance = np.linalg.inv(HESSIAN) + np.diag(1 / np.where(groups, precision, 1.0))
        prior = 0.5 * np.log(precision) - 2e-3 * precision
        return prior - np.linalg.slogdet(covariance)[1] - truth @ np.linalg.solve(covariance, truth)

    best = max(np.geomspace(1, 300, 600), key=evidence)
    np.testing.assert_allclose(
        solved(truth, groups).penalty, np.where(groups, best, 1.0), rtol=0.01
    )


def test_a_coefficient_that_clearly_matters_is_spared_it():
    penalty = solved(np.array([0.0, 1.5, 0.02, -0.02, 0.01, 0.0]), np.array([0, *[-1] * 5])).penalty
    assert penalty[1] == pytest.approx(0.25) and (penalty[2:] > 100).all()


def test_a_redundant_term_gets_no_coefficient():
    x = np.vstack([X[:2], X[0] - 2 * X[1], X[2]])
    assert independent(x @ x.T).tolist() == [True, True, False, True]
    np.testing.assert_allclose(invert_independent(x @ x.T) @ x @ x[2], [1, -2, 0, 0], atol=1e-9)


def test_a_step_is_cut_to_length_and_halved_where_the_loss_rises():
    solver = NewtonSolver(np.zeros(1), np.zeros(1))
    solver.update(0.0, np.array([-20.0]), np.eye(1))
    assert solver.coefficients == pytest.approx([5.0]) and not solver.converged
    solver.update(3.0, np.array([4.0]), np.eye(1))
    assert solver.coefficients == pytest.approx([2.5])
