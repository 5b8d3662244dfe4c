"""The default learner's search, against score tests on the long table."""

import numpy as np
import pytest
from scipy.special import expit

from estimators.learners.candidates import count_candidates, promising_products, promising_shapes
from estimators.learners.person_periods import RecordGrid, SeparableDesign
from estimators.learners.stepwise import Stepwise, _Quadratic
from estimators.models.basis import Factor, design
from estimators.models.trees import to_bins

from tests.support.samples import sample

RNG = np.random.default_rng(0)
GRID = RecordGrid(
    by_row=RNG.normal(size=(2, 200)),
    by_interval=np.array([[0.0, 1, 1], [0, 0, 1]]),
    at_risk=(AT_RISK := 1.0 * (RNG.integers(1, 4, 200) > np.arange(3)[:, None])),
    y=AT_RISK * (RNG.random((3, 200)) < 0.3),
)
TERMS = [(), (Factor(0),), (Factor(1),), (Factor(2),), (Factor(3),), (Factor(0), Factor(3))]
INTERVAL, ROW = np.nonzero(AT_RISK)
LONG = np.vstack([GRID.by_row[:, ROW], GRID.by_interval[:, INTERVAL]])


@pytest.mark.parametrize(
    "term", [(Factor(0, "hinge", 0.48),), (Factor(1), Factor(2)), (Factor(1, "step", 0.0),)]
)
def test_a_terms_gain_and_step_are_those_of_newtons_method_with_it(term):
    at, penalty = np.r_[-0.8, np.full(5, 0.1)], np.arange(1.0, 7)
    quadratic = _Quadratic(SeparableDesign(GRID, TERMS), np.zeros(6), at, penalty)
    _, found = quadratic.with_each_of([(Factor(0, "hinge", -0.4),), term])
    x, at, penalty = design([*TERMS, term], LONG), np.append(at, 0), np.append(penalty, 1)
    chance = expit(at @ x)
    score = x @ (GRID.y[INTERVAL, ROW] - chance) - penalty * at
    hessian = (x * chance * (1 - chance)) @ x.T + np.diag(penalty)
    step = np.linalg.solve(hessian, score)
    gain = score @ step - score[:-1] @ np.linalg.solve(hessian[:-1, :-1], score[:-1])
    np.testing.assert_allclose(found.step, step, atol=1e-8)
    assert found.gain == pytest.approx(gain - 4 * (term[0].shape == "step"), abs=1e-7)


def test_each_further_column_or_interval_makes_more_candidates():
    designs = [SeparableDesign(GRID, TERMS[:width]) for width in range(2, 6)]
    counts = [count_candidates(each, continuous=1) for each in designs]
    assert (np.diff([*counts, count_candidates(designs[-1], continuous=2)]) > 0).all()


def test_products_are_ranked_by_their_centred_score():
    chance = 0.3 * AT_RISK
    residual, variance = GRID.y - chance, chance * 0.7
    weights = variance[INTERVAL, ROW]
    centred = LONG - (LONG @ weights / weights.sum())[:, None]
    found = list(promising_products(SeparableDesign(GRID, TERMS), residual, variance))
    assert len(found) == 5
    for gain, (first, second) in found:
        values = centred[first.column] * centred[second.column]
        assert gain == pytest.approx(
            (values @ residual[INTERVAL, ROW]) ** 2 / (values**2 @ weights + 1)
        )


def test_shapes_are_ranked_by_a_score_test_that_allows_for_the_columns_own_terms():
    training = sample(3000)
    x, terms = training.x, [(), (Factor(0),), (Factor(1),)]
    x[:2] = np.clip(np.floor(x[:2] * 25) / 25 + 0.02, -2.98, 2.98)  # at the middles of their bins
    matrix, residual = design(terms, x), training.y[0] - training.y.mean()
    bins, weighted = {1: to_bins(x[1])}, 0.2 * matrix
    own = SeparableDesign(RecordGrid.of(training), terms)
    found = list(promising_shapes(own, bins, residual, weighted, weighted @ matrix.T))
    assert len(found) == 3 and found[0][1][0].shape == "bump"
    for gain, term in found:
        (values,) = design([term], x)
        left = np.linalg.lstsq(matrix[[0, 2]].T, values)[1].item()
        assert gain == pytest.approx((values @ residual) ** 2 / (0.2 * left + 1), rel=1e-6)


@pytest.mark.parametrize(
    ("truth", "wanted"),
    [
        (lambda x: 1.5 * (x[0] > 0.4), (Factor(0, "step", 0.4),)),
        (lambda x: x[1] * x[2], (Factor(1), Factor(2))),
    ],
)
def test_it_adds_the_one_term_that_is_missing(truth, wanted):
    model = Stepwise().fit(sample(8000, truth=lambda x: expit(truth(x) - 0.5))).model
    assert model.terms[4] == wanted and len(model.terms) <= 6
