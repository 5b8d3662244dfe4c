"""Other libraries' models as plain data."""

import numpy as np
import pytest
from econml.grf import RegressionForest
from sklearn.base import clone
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
)
from sklearn.linear_model import LogisticRegression

import fedsim.protocols.wire  # noqa: F401
from estimators.learners.base import TrainingSet
from estimators.learners.external import Boosting, fit_estimator
from estimators.learners.support import smallest_leaf
from estimators.models.basis import KNOTS
from estimators.models.composite import native_prediction
from estimators.models.trees import leaves, to_bins
from fedsim.kernel.codec import decode, encode

from tests.support.samples import COLUMNS, sample


@pytest.mark.parametrize(
    ("estimator", "outputs"),
    [
        (RandomForestClassifier(20, min_samples_leaf=10, random_state=0), 0),
        (HistGradientBoostingClassifier(max_iter=20, random_state=0), 0),
        (HistGradientBoostingRegressor(max_iter=20, random_state=0), 1),
        (RegressionForest(20, min_samples_leaf=10, random_state=0, n_jobs=1), 3),
        (LogisticRegression(), 0),
    ],
)
def test_exported_models_predict_as_their_library_does(estimator, outputs):
    training, new = sample(1500, outputs=outputs), sample(500, seed=1).x
    model = decode(encode(fit_estimator(estimator, training).model))
    seen = (lambda x: x) if isinstance(estimator, LogisticRegression) else to_bins
    native = clone(estimator).fit(seen(training.x).T, training.y.T.squeeze())
    np.testing.assert_allclose(model.predict(new), native_prediction(native, seen(new)), atol=1e-9)


def test_trees_split_on_the_grid_and_report_their_true_smallest_leaf():
    training = sample(1500)
    model = fit_estimator(RandomForestClassifier(10, min_samples_leaf=7), training).model
    np.testing.assert_array_equal(to_bins(training.x), np.searchsorted(KNOTS, training.x))
    counts = np.bincount(leaves(model, model.roots, to_bins(training.x)).ravel())
    assert smallest_leaf(model, training) == counts[counts > 0].min() >= 7


def test_a_leaf_counts_patients_and_not_their_intervals():
    one = sample(300)
    repeated = TrainingSet(
        np.tile(one.x, 6), np.tile(one.y, 6), np.tile(one.patient, 6), COLUMNS, True, 5
    )
    forest = fit_estimator(RandomForestClassifier(5, min_samples_leaf=6), repeated).model
    assert smallest_leaf(forest, repeated) < 5
    assert smallest_leaf(Boosting(min_leaf=1).fit(repeated).model, repeated) >= 5
