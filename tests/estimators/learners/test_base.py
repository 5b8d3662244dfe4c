"""Which terms a training set permits, and what stands behind a model."""

from dataclasses import replace

import numpy as np
import pytest

from estimators.learners.base import Fit, record_losses
from estimators.learners.calibration import with_predictions_checked
from estimators.learners.super_learner import SuperLearner
from estimators.models.basis import Factor
from estimators.models.linear import Linear

from tests.support.samples import sample


def test_a_term_is_permitted_if_enough_patients_have_it_and_lack_it():
    training = replace(sample(60), patient=np.arange(60) // 2)
    matrix = 1.0 * (np.arange(60) < np.array([60, 0, 8, 9, 51, 52])[:, None])
    assert training.permitted(matrix).tolist() == [True, False, False, True, True, False]
    assert training.permitted(np.tile(training.x[0], (12, 1))).sum() == 10
    assert training.leaf_records(3) == 10


def test_losses_are_log_losses_or_squared_errors():
    binary, other = sample(20), sample(20, outputs=2)
    expected = -np.log(np.where(binary.y[0], 0.2, 0.8))
    np.testing.assert_allclose(record_losses(np.full((1, 20), 0.2), binary), expected)
    np.testing.assert_allclose(record_losses(other.y + np.array([[1], [3]]), other), 5)


@pytest.mark.parametrize(
    ("shift", "calibrated"), [(0.0, True), (0.04, True), (0.06, False), (-0.06, False)]
)
def test_predictions_whose_mean_is_three_standard_errors_off_are_flagged(shift, calibrated):
    training = sample(900)
    model = Linear(((),), np.array([[training.y.mean() + shift]]), "identity")
    assert with_predictions_checked(Fit(model), training, "mine").calibrated == calibrated


def test_a_stack_blends_its_candidates_with_the_least_held_out_error():
    training = sample(3000, truth=lambda x: x[0] + 3 * x[1], outputs=1)

    class Only:
        def __init__(self, column, slope):
            self.model = Linear(((), (Factor(column),)), np.array([[0.0, slope]]), "identity")

        def fit(self, training):
            return Fit(self.model)

    candidates = (Only(0, 4.0), Only(1, 4.0), Only(1, -9.0))
    assert SuperLearner(candidates, stack=True).fit(training).model.shares[:2] == pytest.approx(
        (0.25, 0.75), abs=0.005
    )
    assert SuperLearner(candidates).fit(training).model is candidates[1].model
