"""The linear map before the noise."""

import numpy as np
from scipy.linalg import fractional_matrix_power as power

from estimators.private.shaping import Aim, Shaping

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(4, 12))
COVARIANCE = ROOT @ ROOT.T
AIMS = [Aim(RNG.normal(size=(4, 4)), 0.3), Aim(RNG.normal(size=(1, 4)), 1.0)]
SHAPING = Shaping.of(COVARIANCE, AIMS)


def test_it_is_the_map_of_the_formula_up_to_a_rotation():
    wanted = sum(w * q.T @ q / np.trace(q @ COVARIANCE @ q.T) for q, w in AIMS)
    half = power(COVARIANCE, 0.5)
    expected = power(half @ wanted @ half, 0.25) @ np.linalg.inv(half)
    np.testing.assert_allclose(SHAPING.turn.T @ SHAPING.turn, expected.T @ expected, atol=1e-5)
    np.testing.assert_allclose(SHAPING.back @ SHAPING.turn, np.eye(4), atol=1e-9)
    turned = SHAPING.turn @ COVARIANCE @ SHAPING.turn.T
    np.testing.assert_allclose(turned, np.diag(SHAPING.variances), atol=1e-4)


def test_a_released_covariance_is_believed_as_far_as_its_noise_allows():
    def sampling(gram_noise):
        released = SHAPING.turn @ (2 * COVARIANCE) @ SHAPING.turn.T
        factor, noise = SHAPING.covariance(released, gram_noise, 3.0)
        np.testing.assert_allclose(SHAPING.turn @ noise, 3 * np.eye(4), atol=1e-9)
        return (SHAPING.turn @ factor @ factor.T @ SHAPING.turn.T).diagonal()

    variances = SHAPING.variances
    np.testing.assert_allclose(sampling(0.0), 2 * variances)
    np.testing.assert_allclose(sampling(1e6), variances)
    np.testing.assert_allclose(sampling(0.35 * variances[0])[0], 1.5 * variances[0], rtol=1e-4)
