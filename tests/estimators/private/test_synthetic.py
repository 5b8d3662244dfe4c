"""Synthetic patients have the released marginals, correlations, tilts and models."""

import numpy as np
import pytest
from scipy.special import expit, softmax

from estimators.private.synthetic import ROWS, SyntheticPopulation, bound_for, correlations_of
from estimators.private.terms import CENSORING, HAZARD, Basis, stacked

from tests.support.private_samples import AGE, FORMS, basis, normal_marginal

POPULATION = SyntheticPopulation(basis(), seed=0)


def test_features_have_their_marginals_and_correlations():
    blanks = Basis((normal_marginal(AGE, 50, 10, blank=0.2), basis().covariates[1]), (), 3)
    wanted = np.eye(4)
    wanted[0, 2] = wanted[2, 0] = 0.3
    wanted[1, 2] = wanted[2, 1] = -0.25
    features = stacked(SyntheticPopulation(blanks, 0, wanted).covariates.linear, ROWS)
    np.testing.assert_allclose(features.mean(axis=1), 0, atol=0.04)
    np.testing.assert_allclose(features.var(axis=1), [0.8, 1, 1, 1], atol=0.04)
    np.testing.assert_allclose(np.corrcoef(features)[:2, 2], [0.3, -0.25], atol=0.05)


def test_correlations_are_shrunk_by_their_noise():
    gram = 1000 * np.array([[1.44, 0.6, 0.012], [0.6, 1.0, 0.0], [0.012, 0.0, 1.0]])
    found = correlations_of(gram, noise=100.0, rows=1000)
    assert found[0, 1] == pytest.approx(0.5 - 0.011 / 0.5) and found[0, 2] == 0


def test_a_tilt_is_found_from_its_sums_and_gives_a_density():
    terms = POPULATION.coarse
    tilt = np.random.default_rng(0).normal(0, 0.1, len(terms))
    weights, rows = softmax(tilt @ terms), np.array([1e6])
    found = POPULATION.tilts(rows * (terms @ weights)[None], rows, np.ones((1, len(terms))))
    np.testing.assert_allclose(found.means[0], tilt, atol=2e-3)
    constant, *slopes = POPULATION.log_density(tilt)
    np.testing.assert_allclose(np.exp(constant + slopes @ terms), ROWS * weights)
    by_arm = POPULATION.weights(np.array([tilt, 0 * tilt]), np.array([30.0, 150.0]))
    np.testing.assert_allclose(by_arm[::2], 30 * weights[::2] / weights[::2].sum())
    np.testing.assert_allclose(by_arm[1::2], 0.1)


@pytest.mark.parametrize("mirrored", [False, True])
def test_patients_follow_the_models(mirrored):
    anyone = POPULATION.patients_without_models()
    coefficients = {model: np.zeros(len(anyone.prior(model).size)) for model in FORMS}
    coefficients["1"][0] = 0.5
    sample = POPULATION.patients(FORMS, coefficients, POPULATION.arm, mirrored)
    assert sample.mediators[0].mean() == pytest.approx(expit(-0.4), abs=1e-3)
    assert (sample.responses[1].mean(), sample.responses[1].std()) == pytest.approx(
        (0.5, 0.8), abs=0.01
    )
    for model in (HAZARD, CENSORING):
        at_risk, outcome = sample.risk(model)
        rates = outcome.sum(axis=1) / at_risk.sum(axis=1)
        np.testing.assert_allclose(rates, expit(FORMS[model].offsets), atol=0.02)


def test_a_bound_is_a_weighted_quantile_of_the_lengths():
    values = np.array([3.0, 4.0])[:, None] * np.arange(1, 11)
    assert bound_for(values, None, 0.25) == 40
    assert bound_for(values, np.r_[100.0, np.ones(9)], 0.25) == 5


def test_noisy_correlations_keep_every_direction():
    rng = np.random.default_rng(0)
    true = 0.5 + 0.5 * np.eye(8)
    errors = np.tril(rng.normal(0, 150, (8, 8)))
    found = correlations_of(1000 * true + errors + np.tril(errors, -1).T, 150.0, 1000)
    np.testing.assert_allclose(found.diagonal(), 1)
    assert np.linalg.eigvalsh(found).min() > 0.5 and found[np.triu_indices(8, 1)].mean() > 0.25
