"""Secret noise has the size that it claims, is the same when asked again, and follows the rows."""

import numpy as np
import pytest

from fedsim.kernel.site.blurring import Blur

BLUR = Blur("secret")


def rows(n, seed=0):
    rng = np.random.default_rng(seed)
    terms = np.array([np.ones(n), rng.normal(3, 2, n), *(rng.random((2, n)) < 0.2)])
    return terms, rng.integers(2**63, size=n)


@pytest.mark.parametrize(("n", "deviation"), [(50, 0.5), (2500, 0.1)])
def test_weights_have_mean_one_and_are_each_models_own(n, deviation):
    _, marks = rows(n)
    drawn = np.array([BLUR.weights(None, marks, n, (model,)) for model in range(200)])
    np.testing.assert_allclose(drawn.mean(axis=1), 1)
    assert drawn.std() == pytest.approx(deviation, rel=0.04) and drawn.min() > 0
    assert (drawn[0] != drawn[1]).all()
    np.testing.assert_array_equal(
        BLUR.weights(None, marks[::-1], n, (0,))[::-1].round(12), drawn[0].round(12)
    )


def test_each_entry_of_a_matrix_moves_by_about_one_patient_and_its_sums_stay():
    terms, marks = rows(2000)
    exact = terms @ terms.T
    mixed = [Blur(str(secret)).mixed(terms, marks, ("model",)) for secret in range(300)]
    errors = np.array([each @ each.T - exact for each in mixed])
    np.testing.assert_allclose(errors[:, 0], 0, atol=1e-7)
    assert errors[:, 2, 3].std() == pytest.approx(1, rel=0.15)
    assert abs(errors[:, 2, 3].mean()) < 0.2


def test_moments_move_as_far_as_the_most_extreme_patient_pulls_them_in_any_unit():
    terms, marks = rows(400)
    values = np.append(terms[1, 1:], 60.0)
    moves = np.array([Blur(str(secret)).moments(values, marks, 5) for secret in range(200)])
    pull = abs(values.mean() - values[:-1].mean())
    assert np.abs(moves[:, 0]).max() == pytest.approx(pull, rel=0.05)
    mean, variance = BLUR.moments(values, marks, 5)
    assert BLUR.moments(7 - 10 * values, marks, 5) == pytest.approx((-10 * mean, 100 * variance))
