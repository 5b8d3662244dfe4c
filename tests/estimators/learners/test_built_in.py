"""The built-in learners on arrays."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from estimators.cohort import Cohort, Column
from estimators.estimand.nuisance import Nuisance
from estimators.learners.base import TrainingSet
from estimators.learners.external import Boosting
from estimators.learners.glm import SPLINES, Glm, fit_logistic
from estimators.learners.stepwise import Stepwise
from estimators.learners.super_learner import SuperLearner
from estimators.nuisances.strata import Strata

from tests.support.samples import COLUMNS, curved, sample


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


def test_among_many_covariates_it_keeps_confounders_whole_and_adds_no_noise():
    columns, added, slopes = tuple(Column(f"x{j}", "covariate", True) for j in range(30)), 0, []
    for rng in map(np.random.default_rng, range(20)):
        x = rng.normal(size=(30, 800))
        y = 1.0 * (rng.random((1, 800)) < expit(0.5 * x[:2].sum(axis=0)))
        model = Stepwise().fit(TrainingSet(x, y, np.arange(800), columns, True, 5)).model
        added, slopes = added + len(model.terms) - 31, [*slopes, *model.coefficients[0, 1:3]]
    assert added <= 10 and np.mean(slopes) == pytest.approx(0.5, abs=0.04)


def test_a_hazard_fitted_on_its_grid_is_the_one_fitted_on_every_record():
    rng, n, columns = np.random.default_rng(0), 6000, COLUMNS[:2]
    x, arm, zeros = rng.normal(size=(2, n)), rng.integers(2, size=n), np.zeros(n, int)
    late = np.arange(5)[:, None] >= 2
    fails = rng.random((5, n)) < expit(-2 + 1.2 * x[0] * late + np.cos(2 * x[1]) - 0.3 * arm)
    last = np.where(fails.any(axis=0), fails.argmax(axis=0) + 1, 6)
    rows = Cohort(x, arm, zeros, last, last < 6, np.arange(n), zeros[None])
    strata = Strata(Nuisance("hazard", 0), np.full((2, 5), np.nan), stratified=False)
    (short, _), (long, _) = (
        strata.person_periods(rows, columns, 5),
        strata.training_set(0, rows, columns, 5),
    )
    model = Stepwise().fit(short).model
    assert any(len(term) == 2 and term[1].column > 2 for term in model.terms)  # it varies in time
    exact = fit_logistic(long.design(model.terms), long.y, model.penalty, None).coefficients
    np.testing.assert_allclose(model.coefficients[0], exact, atol=2e-3)
    assert short.losses(model)[0].mean() == pytest.approx(long.losses(model)[0].mean())
