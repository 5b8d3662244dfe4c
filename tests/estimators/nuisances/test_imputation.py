"""Imputed covariates keep the law of those that were blanked."""

import numpy as np
import pytest

from estimators.cohort import Cohort
from estimators.nuisances.imputation import MirroredNoise, impute

ROWS = 6000
RNG = np.random.default_rng(0)
LEVEL = RNG.choice(3, ROWS, p=[0.5, 0.3, 0.2])
AGE = RNG.normal(size=ROWS) + (LEVEL == 2)
ARM = 1 * (RNG.logistic(size=ROWS) < AGE)
EVENT = RNG.logistic(size=ROWS) < AGE + (LEVEL == 1)
WHOLE = np.array([AGE, LEVEL == 1, LEVEL == 2])
BLANK = (RNG.random((2, ROWS)) < 0.2 + 0.3 * EVENT)[[0, 1, 1]]


def imputed(mirrored):
    cohort = Cohort(
        np.where(BLANK, np.nan, WHOLE), ARM, 0 * ARM, 2 - EVENT, EVENT, np.arange(ROWS), ARM[None]
    )
    return impute(cohort, [slice(0, 1), slice(1, 3)], [True, False], MirroredNoise(1, mirrored))


@pytest.mark.parametrize("mirrored", [False, True])
def test_means_and_covariances_with_treatment_and_outcome_are_kept(mirrored):
    filled = imputed(mirrored)
    np.testing.assert_array_equal(filled[~BLANK], WHOLE[~BLANK])
    assert set(filled[1] + filled[2]) == {0, 1}
    found, expected = (np.vstack([x, ARM, EVENT]) for x in (filled, WHOLE))
    np.testing.assert_allclose(found.mean(axis=1), expected.mean(axis=1), atol=0.03)
    np.testing.assert_allclose(np.corrcoef(found), np.corrcoef(expected), atol=0.04)
    np.testing.assert_allclose(found.std(axis=1), expected.std(axis=1), rtol=0.03)


def test_a_mirrored_pair_has_opposite_noise():
    first, second = MirroredNoise(1, False), MirroredNoise(1, True)
    np.testing.assert_allclose(first.normal(5), -second.normal(5))
    np.testing.assert_allclose(first.uniform(5), 1 - second.uniform(5))
    np.testing.assert_allclose(
        MirroredNoise(2, False).uniform(5), np.random.default_rng(2).random(5)
    )
