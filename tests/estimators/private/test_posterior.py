"""Coefficients from noisy equations, against conditioning in one large normal distribution."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from estimators.private import posterior
from estimators.private.posterior import Likelihood, around_a_common_model, each_apart
from estimators.private.terms import Prior

RNG = np.random.default_rng(0)
PRIOR = Prior(np.ones(3), np.array([1.0, 0.4, 0.4]), np.array([0.4, 0.1, 0.2]), np.array([0, 1, 1]))
INFORMATION = [x @ x.T for x in RNG.normal(size=(2, 3, 30))]
OBSERVED = RNG.normal(0, 15, (2, 3))
NOISE = np.array([2.0, 3.0, 5.0])
SITES = [Likelihood.of(h, y, NOISE) for h, y in zip(INFORMATION, OBSERVED, strict=True)]


def conditioned(covariance):
    """The sites' coefficients end to end, given y = Hβ + e."""
    h = block_diag(*INFORMATION)
    gain = covariance @ h @ np.linalg.inv(h @ covariance @ h + h + np.diag(np.tile(NOISE**2, 2)))
    return gain @ OBSERVED.ravel(), covariance - gain @ h @ covariance


def moments(found):
    common = found.common.reshape(6, 3)
    return found.means.ravel(), common @ common.T + block_diag(*(x @ x.T for x in found.own))


def test_sites_around_a_common_model(monkeypatch):
    monkeypatch.setattr(posterior, "_TUNING_STEPS", 1)
    prior = np.kron(np.ones((2, 2)), np.diag(PRIOR.size**2)) + np.diag(np.tile(PRIOR.spread**2, 2))
    for own, expected in zip(
        moments(around_a_common_model(SITES, PRIOR)), conditioned(prior), strict=True
    ):
        np.testing.assert_allclose(own, expected, atol=1e-8)


def test_tuning_reaches_the_mode_of_the_marginal_likelihood_with_one_prior_coefficient(monkeypatch):
    monkeypatch.setattr(posterior, "_TUNING_STEPS", 200)
    scale = np.ones(2)
    for _ in range(2000):  # by EM, which has the same fixed point
        mean, covariance = conditioned(np.diag(np.tile(PRIOR.size**2 * scale[PRIOR.block], 2)))
        squares = (mean**2 + covariance.diagonal()) / np.tile(PRIOR.size**2, 2)
        block = np.tile(PRIOR.block, 2)
        scale = (np.bincount(block, squares) + 1) / (np.bincount(block) + 1)
    found = moments(each_apart(SITES, PRIOR))
    np.testing.assert_allclose(found[0], mean, atol=1e-7)
    np.testing.assert_allclose(found[1], covariance, atol=1e-7)


def test_draws_have_those_moments():
    found, rng = around_a_common_model(SITES, PRIOR), np.random.default_rng(1)
    draws = np.array([found.draw(rng).ravel() for _ in range(4000)])
    mean, covariance = moments(found)
    assert draws.mean(axis=0) == pytest.approx(mean, abs=0.02)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.08 * covariance.max())
