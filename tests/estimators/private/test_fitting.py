"""Noisy Newton steps."""

import numpy as np
import pytest
from scipy.special import expit

from estimators.private.fitting import NoisyGradient, form_over_time, refitted
from estimators.private.sample import Form
from estimators.private.terms import Prior

FLAT = Prior(np.array([1.0, 0.5]), np.full(2, 1e3), np.full(2, 1e3), np.zeros(2, int))
INFORMATION = np.array([[200.0, 50.0], [50.0, 100.0]])
SOLUTION = np.array([0.3, -0.2])


def step_at(coefficients, noise=1e-3, error=0.0, last=()):
    slope = FLAT.emphasis * (INFORMATION @ (SOLUTION - coefficients)) + error
    return NoisyGradient(np.array(coefficients), np.append(slope, last), noise, INFORMATION, 400.0)


def test_rates_are_shrunk_towards_the_overall_one_as_a_normal_prior_would():
    outcomes, at_risk = np.array([300.0, 20.0]), np.array([1000.0, 600.0])
    precisions = at_risk**2 / (30.0**2 + 0.2 * at_risk)
    expected = (precisions * outcomes / at_risk + 0.2 / 0.12**2) / (precisions + 0.12**-2)
    np.testing.assert_allclose(expit(form_over_time(outcomes, at_risk, 30.0).offsets), expected)


def test_one_step_solves_a_quadratic_likelihood():
    _, found = refitted(Form(np.zeros(1)), FLAT, {"p": [step_at([0.7, 0.5])]}, settled=False)
    np.testing.assert_allclose(found.means[0], SOLUTION, atol=1e-6)


def test_a_long_step_is_cut_to_one_in_log_odds():
    start = np.array([3.0, 3.0])
    _, found = refitted(Form(np.zeros(1)), FLAT, {"p": [step_at(start)]}, settled=False)
    whole = SOLUTION - start
    expected = start + whole / np.sqrt(whole @ INFORMATION @ whole / INFORMATION[0, 0])
    np.testing.assert_allclose(found.means[0], expected, atol=1e-6)


def test_once_settled_the_last_two_steps_count_by_their_precision():
    steps = [
        step_at([9.0, 9.0], error=99),
        step_at([0.0, 0.0], 2.0, 4.0),
        step_at([1.0, 0.0], 1.0, -1.0),
    ]
    _, found = refitted(Form(np.zeros(1)), FLAT, {"p": steps}, settled=True)
    np.testing.assert_allclose(found.means[0], SOLUTION, atol=1e-5)
    inverse, root = np.linalg.inv(INFORMATION), np.hstack([found.common[0], found.own[0]])
    expected = inverse + inverse @ np.diag(0.8 / FLAT.emphasis**2) @ inverse
    np.testing.assert_allclose(root @ root.T, expected, rtol=1e-4)


def test_a_linear_models_variance_is_what_the_step_leaves():
    form, _ = refitted(Form(np.zeros(1), 0.8), FLAT, {"p": [step_at([0.0, 0.0], last=-24)]}, False)
    assert form.variance == pytest.approx(
        0.8 * (400 - 24 - SOLUTION @ INFORMATION @ SOLUTION) / 400
    )
