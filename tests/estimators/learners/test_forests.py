"""Our forests against the libraries whose rules they follow."""

from dataclasses import replace

import numpy as np
import pytest
from econml.grf import RegressionForest
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor

from estimators.learners.external import fit_estimator
from estimators.learners.forests import Forest, HonestForest, _averaged
from estimators.learners.growing import Rules, grow, subsample_totals
from estimators.learners.support import smallest_leaf
from estimators.models.trees import distinct_rows, to_bins

from tests.support.samples import sample

SETTINGS = {"n_estimators": 300, "max_depth": 6, "min_samples_leaf": 10, "min_samples_split": 10}
NEW = sample(1000, seed=1).x


def test_a_tree_on_all_records_is_scikit_learns():
    training, rng = sample(1500, outputs=3), np.random.default_rng(0)
    bins, cell = distinct_rows(to_bins(training.x))
    bins, y = np.ascontiguousarray(bins), training.y.T.copy()
    totals = subsample_totals(
        cell, np.column_stack([np.ones(len(y)), y]), bins.shape[1], np.arange(1500), 0, 1500, rng
    )
    ours = _averaged([grow(bins, totals, totals, Rules(6, 10, 10, 0.0, 3), rng)])
    theirs = fit_estimator(DecisionTreeRegressor(max_depth=6, min_samples_leaf=10), training).model
    np.testing.assert_allclose(ours.predict(NEW), theirs.predict(NEW), atol=1e-12)


@pytest.mark.parametrize(
    ("ours", "theirs", "outputs"),
    [
        (Forest, RandomForestClassifier(**SETTINGS), 0),
        (Forest, RandomForestRegressor(**SETTINGS, max_features="sqrt"), 2),
        (HonestForest, RegressionForest(**SETTINGS, inference=False, n_jobs=1), 2),
    ],
)
def test_a_forest_differs_from_its_librarys_as_two_seeds_do(ours, theirs, outputs):
    training = sample(1200, outputs=outputs)
    seeded = [replace(training, seed=seed) for seed in range(3)]
    own = [ours(300, 6, 10).fit(each).model for each in seeded]
    other = [fit_estimator(theirs, each).model for each in seeded]

    def distance(some, others):
        pairs = [(a, b) for a in some for b in others if a is not b]
        return np.mean([(a.predict(NEW) - b.predict(NEW)) ** 2 for a, b in pairs])

    assert distance(own, other) < 1.5 * distance(other, other)
    assert len(own[0].left) == pytest.approx(len(other[0].left), rel=0.05)


@pytest.mark.parametrize("kind", [Forest, HonestForest])
@pytest.mark.parametrize("patients", [5, 12, 300])
def test_every_leaf_has_enough_patients_however_many_records_they_have(kind, patients):
    one = sample(patients, outputs=1)
    x, y, patient = (np.tile(part, 4) for part in (one.x, one.y, one.patient))
    training = replace(one, x=x, y=y, patient=patient)
    model = kind(20, min_leaf=1).fit(training).model
    assert smallest_leaf(model, training) >= 5
    assert y.min() <= model.predict(NEW).min() <= model.predict(NEW).max() <= y.max()


@pytest.mark.parametrize("broken", [{"left": 10**9}, {"column": 7}, {"left": 0, "right": 0}])
def test_arrays_that_are_no_trees_raise_and_do_not_crash(broken):
    model = Forest(1).fit(sample(300)).model
    arrays = {name: np.full_like(model.left, value) for name, value in broken.items()}
    if "right" in arrays:  # a circle
        arrays["left"][0] = arrays["right"][0] = 1
    with pytest.raises(ValueError, match="do not form trees"):
        replace(model, **arrays).predict(NEW)
