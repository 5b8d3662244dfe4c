"""What sites find together, against one pooled fit."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from estimators.cohort import Column
from estimators.learners.base import TrainingSet
from estimators.learners.consensus import TermEvidence, agree_on_terms
from estimators.learners.stepwise import Stepwise, evidence_of
from estimators.models.basis import Factor, design

COLUMNS = (Column("x", "covariate", True), Column("m", "mediator", True, 1))
X, M, SQUARE = (Factor(0),), (Factor(1),), (Factor(1), Factor(1))


def sites(count, rows, log_odds, seed=0):
    rng = np.random.default_rng(seed)
    found = []
    for _ in range(count):
        x = rng.normal(size=(2, rows))
        y = rng.random(rows) < expit(rng.normal(-1.5, 0.5) + log_odds(*x))
        found.append(TrainingSet(x, 1.0 * y[None], np.arange(rows), COLUMNS, True, 5))
    return found


def summed(trainings):
    parts = [evidence_of(each) for each in trainings]
    return TermEvidence(COLUMNS, *(sum(each[n] for each in parts) for n in (1, 2)))


def test_sites_see_together_a_curve_that_none_sees_alone():
    trainings = sites(30, 150, lambda x, m: 0.5 * x + 0.2 * m + 0.2 * m**2)
    assert np.mean([len(Stepwise().fit(each).model.terms) > 3 for each in trainings]) < 0.2
    consensus = agree_on_terms({"hazard": summed(trainings)})["hazard"]
    assert consensus.chosen == (SQUARE,)
    shared = np.hstack([design([M, X, SQUARE], each.x) for each in trainings])
    intercepts = np.eye(30).repeat(150, axis=1)
    outcomes = np.concatenate([each.y[0] for each in trainings])
    pooled = sm.Logit(outcomes, np.vstack([shared, intercepts]).T).fit(disp=0)
    assert consensus.centres[:2] == pytest.approx(pooled.params[:2], abs=0.2 * pooled.bse[0])
    assert consensus.centres[2] == pytest.approx(pooled.params[2], rel=0.15)  # one step from zero
    assert all(SQUARE in Stepwise(consensus=consensus).fit(x).model.terms for x in trainings)


def test_many_tiny_sites_do_not_make_up_a_curve_or_shrink_a_confounder():
    found = [summed(sites(60, 40, lambda x, m: 0.5 * x + 0.4 * m, seed)) for seed in range(8)]
    agreed = [agree_on_terms({0: each})[0] for each in found]
    assert sum(bool(each.chosen) for each in agreed) <= 2
    assert np.mean([each.plain_centres[:2] for each in agreed], axis=0) == pytest.approx(
        [0.4, 0.5], abs=0.06
    )


def test_a_mediators_term_that_one_model_needs_enters_the_others():
    curved = summed(sites(8, 300, lambda x, m: 0.4 * m**2 + 0.4 * x**2))
    straight = summed(sites(8, 300, lambda x, m: 0.4 * m, seed=1))
    assert not agree_on_terms({0: straight})[0].chosen
    both = agree_on_terms({0: straight, 1: curved})
    assert both[0].chosen == (SQUARE,) and (Factor(0), Factor(0)) in both[1].chosen


def test_a_small_site_is_shrunk_towards_the_others_and_a_large_one_is_not():
    consensus = agree_on_terms({0: summed(sites(10, 300, lambda x, m: 0.8 * x))})[0]
    small, large = (sites(1, rows, lambda x, m: 0 * x, seed=2)[0] for rows in (20, 5000))
    slopes = [Stepwise(consensus=consensus).fit(x).model.coefficients[0, 2] for x in (small, large)]
    assert slopes[0] > 0.4 and abs(slopes[1]) < 0.1


def consensus_with_curves():
    found = agree_on_terms({0: summed(sites(10, 400, lambda x, m: 0.4 * m**2 + 0.4 * x**2 + x))})[0]
    assert {SQUARE, (Factor(0), Factor(0))} <= set(found.chosen)
    return found


def test_a_categorical_mediators_effect_is_not_shrunk_towards_the_others():
    columns = (COLUMNS[0], Column("m", "mediator", False, 1))
    trainings = [
        replace(each, x=np.array([each.x[0], each.x[1] > 0]), columns=columns)
        for each in sites(10, 400, lambda x, m: 0.8 * x + 1.0 * (m > 0))
    ]
    consensus = agree_on_terms({0: summed(trainings)._replace(columns=columns)})[0]
    assert consensus.centres_of([M, X]) == pytest.approx([0.0, 0.8], abs=0.12)
    assert M not in consensus.centred


def test_a_site_that_adds_a_term_of_its_own_goes_without_the_others_coefficients():
    consensus = agree_on_terms({0: summed(sites(10, 300, lambda x, m: 0.8 * x))})[0]
    curved, straight = (sites(1, 1500, law)[0] for law in (lambda x, m: x * m, lambda x, m: x))
    for training, adds_a_term in ((curved, True), (straight, False)):
        shrunk, alone = (
            Stepwise(consensus=each).fit(training).model
            for each in (consensus, consensus.without_centres())
        )
        assert (len(shrunk.terms) > 3) == adds_a_term
        assert np.array_equal(shrunk.coefficients, alone.coefficients) == adds_a_term


@pytest.mark.parametrize(("rows", "takes_all"), [(1999, True), (2000, False)])
def test_a_large_site_takes_only_the_mediators_terms_from_the_others(rows, takes_all):
    (training,) = sites(1, rows, lambda x, m: x, seed=3)
    terms = Stepwise(max_terms=0, consensus=consensus_with_curves()).fit(training).model.terms
    assert SQUARE in terms and ((Factor(0), Factor(0)) in terms) == takes_all
