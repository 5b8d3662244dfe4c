"""The private models' gradients and information, as derivatives of a plain likelihood."""

import numpy as np
import pytest
from scipy.special import expit

from estimators.private.terms import HAZARD

from tests.support.private_samples import FORMS, patients

SAMPLE = patients()


def log_likelihoods(model, coefficients):
    design, form = SAMPLE.design(model), FORMS[model]
    eta = coefficients[: len(design)] @ design
    if model == "1":
        return -((SAMPLE.responses[1] - eta) ** 2) / (2 * form.variance)
    if model == "0":
        return np.log(expit((2 * SAMPLE.mediators[0] - 1) * (eta + form.offsets)))
    total = np.zeros(len(eta))
    for t in range(3):
        of_time = coefficients[len(design) :] @ np.cos(np.pi * np.array([1, 2]) * (t + 0.5) / 3)
        chance = expit(eta + form.offsets[t] + of_time)
        if model == HAZARD:
            happens = (SAMPLE.last == t + 1) & SAMPLE.event
        else:
            happens = (SAMPLE.last == t) & ~SAMPLE.event
        total += happens * np.log(chance) + ((SAMPLE.last > t) & ~happens) * np.log(1 - chance)
    return total


@pytest.mark.parametrize("model", FORMS)
def test_gradients_and_information(model):
    rng, form, emphasis = np.random.default_rng(1), FORMS[model], SAMPLE.prior(model).emphasis
    at, direction = rng.normal(0, 0.1, (2, len(emphasis)))
    weights = rng.random(len(SAMPLE.arm))
    below, here, above = (log_likelihoods(model, at + x * direction) for x in (-1e-3, 0, 1e-3))
    errors = SAMPLE.errors(model, form, at)
    gradients = SAMPLE.gradients(model, form, errors)
    slope = (direction / emphasis) @ gradients[: len(at)]
    np.testing.assert_allclose(slope, (above - below) / 2e-3, atol=1e-5)
    curvature = direction @ SAMPLE.information(model, errors, weights) @ direction
    assert curvature == pytest.approx(weights @ (2 * here - above - below) / 1e-6, rel=1e-5)
    if form.variance:
        np.testing.assert_allclose(gradients[-1], -2 * here - 1)


def test_the_hazard_lets_the_arm_change_each_mediators_effect():
    large = patients(400)
    for product in (
        large.arm * large.mediators[0],
        large.arm * large.covariates.linear[0].values[0],
    ):
        design = large.design(HAZARD).T
        np.testing.assert_allclose(design @ np.linalg.lstsq(design, product)[0], product, atol=1e-8)
