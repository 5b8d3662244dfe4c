"""A user's learner that would give a plausible wrong number."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from estimators.learners.base import LearnerError
from estimators.learners.external import fit_estimator
from fedsim import InputError
from fedsim.study.loading import load_study

from tests.support.cohorts import STUDY, analyze, serious
from tests.support.samples import sample

QUICK = {"folds": 1, "estimators": ["onestep"], "effects": ["nie1"]}


def test_a_linear_export_is_compared_with_the_native_model(monkeypatch):
    """scikit-learn 1.6 predicts a multinomial fit of two classes from twice the log odds."""
    training, usual = sample(500), LogisticRegression.decision_function
    native = LogisticRegression().fit(training.x.T, training.y[0])
    monkeypatch.setattr(LogisticRegression, "decision_function", lambda m, x: 2 * usual(m, x))
    exported = fit_estimator(LogisticRegression(), training).model.predict(training.x)[0]
    np.testing.assert_allclose(exported, native.predict_proba(training.x.T)[:, 1], atol=1e-9)
    monkeypatch.setattr(LogisticRegression, "decision_function", lambda m, x: usual(m, x) + 0.01)
    with pytest.raises(LearnerError, match="cannot be exported"):
        fit_estimator(LogisticRegression(), training)


@pytest.mark.parametrize(
    "learner",
    [
        LogisticRegression(),
        RandomForestClassifier(10, min_samples_leaf=30),
        HistGradientBoostingClassifier(max_iter=10, min_samples_leaf=30),
    ],
)
@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_balanced_class_weights_get_a_warning(data, learner, class_weight):
    learners = {"hazard": learner.set_params(class_weight=class_weight)}
    found = serious(analyze(data, learners=learners, analysis=QUICK), "hazard", "probabilities")
    assert bool(found) == bool(class_weight)


class Scores(BaseEstimator):
    def fit(self, x, y):
        return self

    def predict_proba(self, x):
        return np.column_stack([-x[:, 0], x[:, 0]])


def test_outputs_outside_zero_and_one_are_refused(data):
    with pytest.raises(InputError, match="Scores gave predictions that are not probabilities"):
        analyze(data, learners={"hazard": Scores()}, analysis=QUICK)


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (LogisticRegression(C=-1), "'C' parameter"),
        (LogisticRegression(solver="lbfgs", dual=True), "dual=False"),
        (make_pipeline(PCA(), LogisticRegression(max_iter="many")), "'max_iter' parameter"),
        ({"kind": "stack", "candidates": ["glm", RandomForestClassifier(0)]}, "'n_estimators'"),
    ],
)
def test_a_bad_parameter_is_named_without_any_data(learner, message):
    with pytest.raises(InputError, match=rf"`learners\.hazard`.*made-up rows.*{message}"):
        load_study(STUDY, {"learners": {"hazard": learner}})


def test_a_learner_that_expects_certain_columns_is_let_through():
    learner = HistGradientBoostingClassifier(monotonic_cst=[1, 0, 0, 0, 0])
    assert load_study(STUDY, {"learners": {"hazard": learner}}).learners.hazard.instance is learner
