"""The built-in learners on arrays."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from estimators.learners.external import Boosting
from estimators.learners.glm import SPLINES, Glm
from estimators.learners.stepwise import Stepwise
from estimators.learners.super_learner import SuperLearner

from tests.support.samples import curved, sample


def error(learner, training, truth=curved):
    x = sample(5000, seed=9).x
    return np.mean((learner.fit(training).model.predict(x)[0] - truth(x)) ** 2)


@pytest.mark.parametrize(
    "learner",
    [
        Stepwise(),
        SPLINES,
        Boosting(),
        SuperLearner((Glm(), SPLINES)),
        SuperLearner((Glm(), SPLINES, Boosting()), stack=True),
    ],
)
def test_flexible_learners_beat_a_glm_on_a_curved_truth(learner):
    assert error(learner, sample(8000)) < error(Glm(), sample(8000)) / 3


def test_the_default_learner_keeps_improving_and_costs_little_when_a_glm_is_right():
    assert error(Stepwise(), sample(40_000)) < error(Stepwise(), sample(4000)) / 3

    def straight(x):
        return expit(0.5 * x[0] - 0.4 * x[2])

    samples = [sample(3000, seed, straight) for seed in range(10)]
    assert sum(error(Stepwise(), s, straight) for s in samples) < 2 * sum(
        error(Glm(), s, straight) for s in samples
    )


def test_a_penalised_glm_equals_scikit_learns():
    training = sample(800)
    expected = LogisticRegression(C=1 / 3, tol=1e-10).fit(training.x.T, training.y[0]).coef_
    np.testing.assert_allclose(
        Glm(3.0).fit(training).model.coefficients[:, 1:], expected, atol=1e-4
    )


def test_separation_is_flagged_without_a_penalty_and_survived_with_one():
    training = sample(300, truth=lambda x: 0.5 * x[2])
    assert not Glm().fit(training).converged and Glm(0.25).fit(training).converged
