"""Learners of the user's own, which return plain models."""

import numpy as np
import pytest
import statsmodels.api as sm

from fedsim import DisclosureError, InputError
from fedsim.plugins import KNOTS, Factor, Linear, PluginLearner, Trees

from tests.support.cohorts import analyze, numbers


class Statsmodels(PluginLearner):
    takes_weights = True

    def fit(self, training):
        terms = training.main_terms()
        x = training.design(terms).T
        weights = np.ones(len(x)) if training.weights is None else training.weights
        if not training.binary:
            root = np.sqrt(weights)[:, None]
            return Linear(terms, np.linalg.lstsq(root * x, root * training.y.T)[0].T, "identity")
        model = sm.GLM(training.y[0], x, sm.families.Binomial(), var_weights=weights)
        return Linear(terms, model.fit(tol=1e-12).params[None], "logit")


def returning(make):
    return type("Mine", (PluginLearner,), {"fit": lambda self, training: make(training)})()


def stump(knot, left=(1, 1, 2)):
    threshold = [int(np.searchsorted(KNOTS, knot)), 0, 0]
    arrays = map(np.array, ([0], [0, 0, 0], threshold, left, [2, 1, 2]))
    return Trees(*arrays, np.array([[0.0], [0.2], [0.3]]), "identity")


def test_it_gives_the_numbers_of_the_built_in_learner_that_it_copies(data):
    kinds = ("hazard", "censoring", "treatment", "nested")
    mine, built_in = (analyze(data, learners=dict.fromkeys(kinds, x)) for x in (Statsmodels, "glm"))
    np.testing.assert_allclose(numbers(mine), numbers(built_in), atol=1e-7)


def test_the_gate_counts_the_patients_in_its_leaves_and_terms(data):
    assert numbers(analyze(data, learners={"censoring": returning(lambda t: stump(0.0))})).all()
    with pytest.raises(DisclosureError, match="a leaf from fewer than 5"):
        analyze(data, learners={"censoring": returning(lambda t: stump(2.84))})
    oldest = Linear(((), (Factor(0, "step", 2.84),)), np.ones((1, 2)), "logit")
    with pytest.raises(DisclosureError, match="sets fewer than 5 patients apart"):
        analyze(data, learners={"censoring": returning(lambda t: oldest)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda t: t.x, "other than a Linear"),
        (lambda t: Linear(((),), np.ones((1, 1)), "probit"), "a link"),
        (lambda t: Linear(((Factor(0),),), np.ones((1, 1)), "logit"), "the intercept"),
        (lambda t: Linear(((), (Factor(99),)), np.ones((1, 2)), "logit"), "a column"),
        (lambda t: Linear(((),), np.ones(1), "logit"), r"\(outputs, terms\)"),
        (lambda t: Linear(((),), np.full((1, 1), np.nan), "logit"), "not finite"),
        (lambda t: Linear(((),), np.full((1, 1), -2.0), "identity"), "not probabilities"),
        (lambda t: stump(0.0, left=(1, 0, 2)), "after its parent"),
        (lambda t: Linear(((),), np.ones((1, 1)), "logit"), "effect of 'm"),
    ],
)
def test_a_model_that_would_give_a_wrong_number_is_explained(data, make, message):
    with pytest.raises(InputError, match=message):
        analyze(data, learners={"hazard": returning(make)})
