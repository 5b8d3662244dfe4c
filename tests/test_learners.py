import json

import numpy as np
import pytest
from econml.grf import RegressionForest
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
)
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from estimators.cohort import Column
from estimators.learners.base import Training
from estimators.learners.external import Boosting, fit_estimator
from estimators.learners.glm import SPLINES, Glm
from estimators.learners.selection import Selection
from estimators.learners.stepwise import Stepwise
from estimators.models.basis import GRID
from estimators.models.composite import native_prediction
from estimators.models.trees import to_bins
from fedsim import DisclosureError, InputError
from fedsim.kernel.codec import decode, encode

from support.cohorts import FIVE, analyze, effect, numbers, warned

COLUMNS = (Column("x", "covariate", True), Column("y", "covariate", True), Column("b", "covariate"))


def curved(x):
    return expit(-0.5 + 1.2 * (x[0] > 0.3) + np.cos(2 * x[1]) + 0.8 * x[1] * x[2])


def sample(n, seed=0, truth=curved, outputs=0):
    rng = np.random.default_rng(seed)
    x = np.vstack([rng.normal(size=(2, n)), rng.random(n) < 0.5])
    y = (
        truth(x) + rng.normal(0, 0.1, (outputs, n))
        if outputs
        else 1.0 * (rng.random((1, n)) < truth(x))
    )
    return Training(x, y, np.arange(n), COLUMNS, not outputs, 5)


def error(learner, training, truth=curved):
    x = sample(5000, seed=9).x
    return np.mean((learner.fit(training).model.predict(x)[0] - truth(x)) ** 2)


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
    np.testing.assert_array_equal(to_bins(training.x), np.searchsorted(GRID, training.x))
    counts = np.bincount(model.leaves(to_bins(training.x)).ravel())
    assert model.smallest_leaf == counts[counts > 0].min() >= 7


def test_a_leaf_counts_patients_and_not_their_intervals():
    one = sample(300)
    repeated = Training(
        np.tile(one.x, 6), np.tile(one.y, 6), np.tile(one.patient, 6), COLUMNS, True, 5
    )
    assert (
        fit_estimator(RandomForestClassifier(5, min_samples_leaf=6), repeated).model.smallest_leaf
        < 5
    )
    assert Boosting(min_leaf=1).fit(repeated).model.smallest_leaf >= 5


@pytest.mark.parametrize(
    "learner",
    [
        Stepwise(),
        SPLINES,
        Boosting(),
        Selection((Glm(), SPLINES)),
        Selection((Glm(), SPLINES, Boosting()), stack=True),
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


SMALL_FOREST = {"kind": "forest", "trees": 15}


@pytest.mark.parametrize(
    "learners",
    [
        {
            "hazard": "boosting",
            "censoring": "ridge",
            "treatment": "splines",
            "mediator": SMALL_FOREST,
        },
        {
            "hazard": {"kind": "stack", "candidates": ["ridge", "splines"]},
            "nested": {"kind": "boosting", "trees": 10},
        },
        {"hazard": {"kind": "choice", "candidates": ["glm", SMALL_FOREST]}, "membership": "ridge"},
        {"hazard": LogisticRegression(C=10), "nested": {"kind": "honest_forest", "trees": 12}},
        {
            "hazard": {
                "kind": "custom",
                "estimator": "sklearn.linear_model:LogisticRegression",
                "params": {"C": 5},
            }
        },
    ],
)
def test_each_nuisance_can_have_its_own_learner(data, learners):
    analysis = {"estimators": FIVE, "folds": 2, "effects": ["nie1"]}
    default, result = (
        analyze(data, analysis=analysis),
        analyze(data, analysis=analysis, learners=learners),
    )
    assert 0 < abs(effect(result)["estimate"] - effect(default)["estimate"]) < effect(default)["se"]
    assert effect(result, "gformula")["se"] == effect(default, "gformula")["se"]
    assert "use parametric models" in result.summary()


def test_the_forest_preset_runs_the_papers_recipe(data):
    analysis = {"preset": "forest", "effects": ["nie1"], "curves": False}
    result = analyze(data[data.site != "q"], followup={"horizon": 1}, analysis=analysis)
    plain = analyze(
        data[data.site != "q"], followup={"horizon": 1}, analysis=analysis | {"preset": "textbook"}
    )
    assert effect(result)["estimate"] == pytest.approx(
        effect(plain)["estimate"], abs=effect(plain)["se"]
    )
    assert result.document["communication"]["bytes"] > 10 * plain.document["communication"]["bytes"]


def test_folds_and_repeats_add_no_rounds_and_losses_are_held_out(data):
    results = [
        analyze(data, analysis=a) for a in ({"folds": 1}, {"folds": 4}, {"folds": 2, "repeats": 3})
    ]
    assert len({result.document["communication"]["rounds"] for result in results}) == 1
    assert len({effect(result)["estimate"] for result in results}) == 3
    inside, outside = (
        [row for row in result.document["diagnostics"]["losses"] if row["model"] == "hazard"]
        for result in results[:2]
    )
    assert all(
        b["held_out"] and not a["held_out"] and b["loss"] > a["loss"]
        for a, b in zip(inside, outside, strict=True)
    )


class Memoriser(ClassifierMixin, BaseEstimator):
    """Certain about the rows that it was fitted on, and knows nothing of any other."""

    def fit(self, x, y):
        self.known_, self.mean_ = dict(zip(map(tuple, x), y, strict=True)), y.mean()
        return self

    def predict_proba(self, x):
        chance = np.array([self.known_.get(tuple(row), self.mean_) for row in x])
        return np.column_stack([1 - chance, chance])


def test_cross_fitting_never_predicts_a_row_with_a_model_that_saw_it(data):
    data["age"] += np.random.default_rng(0).random(len(data))
    privacy = {"allow_opaque": True, "allow_row_models": True}
    crossed, overfitted = (
        effect(
            analyze(data, analysis={"folds": f}, learners={"hazard": Memoriser()}, privacy=privacy),
            "onestep",
            "nde0",
        )
        for f in (2, 1)
    )
    honest = effect(analyze(data), "onestep", "nde0")
    assert crossed["se"] == pytest.approx(honest["se"], rel=0.15)
    assert overfitted["se"] < 0.7 * honest["se"]


def test_known_treatment_probabilities_replace_the_fitted_model(data):
    result = analyze(data, analysis={"treatment_probability": {"p": 0.5}, "estimators": FIVE})
    fitted = {
        row["site"]
        for row in result.document["diagnostics"]["losses"]
        if row["model"] == "treatment"
    }
    assert fitted == {"q"} and np.isfinite(numbers(result)).all()


def test_an_opaque_model_leaves_only_when_allowed_and_is_marked(data, tmp_path):
    learners = {"hazard": make_pipeline(StandardScaler(), LogisticRegression())}
    with pytest.raises(DisclosureError, match=r"Site p.*allow_opaque"):
        analyze(data, learners=learners)
    with pytest.raises(DisclosureError, match="Site q"):
        analyze(
            data,
            learners=learners,
            privacy={"allow_opaque": True, "sites": {"q": {"allow_opaque": False}}},
        )
    analyze(data, tmp_path, learners=learners, privacy={"allow_opaque": True})
    entries = map(json.loads, (tmp_path / "ledger.jsonl").read_text().splitlines())
    assert {entry["sender"] for entry in entries if entry.get("opaque")} == {
        "p",
        "q",
        "coordinator",
    }


@pytest.mark.parametrize(
    "learner", [KNeighborsClassifier(), make_pipeline(StandardScaler(), KNeighborsClassifier())]
)
def test_a_model_that_holds_its_rows_is_refused_even_where_opaque_ones_are_not(data, learner):
    with pytest.raises(DisclosureError, match="holds its training rows"):
        analyze(data, learners={"hazard": learner}, privacy={"allow_opaque": True})


def test_a_forest_with_small_leaves_is_refused(data):
    with pytest.raises(DisclosureError, match="leaf from fewer than 5"):
        analyze(data, learners={"hazard": RandomForestClassifier(3)})


@pytest.mark.parametrize(
    ("learners", "message"),
    [
        ({"membership": "forest"}, "across sites"),
        ({"hazard": "honest_forest"}, "nested"),
        ({"hazard": {"kind": "glm", "trees": 3}}, "no `trees`"),
        ({"nested": LogisticRegression()}, "a regressor"),
        ({"hazard": {"kind": "custom", "estimator": "nowhere:Thing"}}, "Cannot load"),
    ],
)
def test_an_unsuitable_learner_is_explained(data, learners, message):
    with pytest.raises(InputError, match=message):
        analyze(data, learners=learners)


def test_a_tree_learner_in_a_pool_is_replaced_and_the_result_says_so(data):
    assert warned(
        analyze(data, analysis={"pooling": "both"}, learners={"hazard": "forest"}),
        "splines stand in",
    )
