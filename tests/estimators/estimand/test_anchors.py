"""Between anchors, no patient's own weight meets their event."""

import numpy as np

from estimators.estimand.anchors import Anchors

ANCHORS = Anchors(np.array([-1, -1, 1, 1]), np.array([1, 1, 3, 3]), np.array([0.4, 1, 0.7, 1]))
RNG = np.random.default_rng(0)
RESIDUALS, WEIGHTS = RNG.normal(size=(4, 50)), RNG.gamma(2, size=50)


def test_sums_are_exact_at_anchors_and_everywhere_under_equal_weights():
    averaged = ANCHORS.averaged(RESIDUALS, None)
    np.testing.assert_allclose(averaged[[1, 3]], RESIDUALS[[1, 3]])
    np.testing.assert_allclose(averaged.sum(axis=1), RESIDUALS.sum(axis=1))


def test_a_step_between_anchors_is_the_same_whoever_took_it():
    sums = []
    for patient in (WEIGHTS.argmin(), WEIGHTS.argmax()):
        stepped = RESIDUALS.copy()
        stepped[2, patient] -= 1
        sums.append(ANCHORS.averaged(stepped, None) @ WEIGHTS)
    np.testing.assert_allclose(*sums)


def test_scattering_keeps_the_cross_products_of_what_is_left_over():
    smooth = ANCHORS.interpolated(RESIDUALS)
    before, after = RESIDUALS - smooth, ANCHORS.scattered(RESIDUALS, None, None) - smooth
    np.testing.assert_allclose(after @ after.T, before @ before.T, atol=1e-12)
    assert abs(np.corrcoef(before[0], after[0])[0, 1]) < 0.5
