"""Terms, knots and bins."""

import numpy as np
from scipy.interpolate import BSpline

from estimators.cohort import Column
from estimators.models.basis import KNOTS, polynomial_terms, spline_terms, transform
from estimators.models.trees import to_bins

VALUES = np.random.default_rng(0).normal(0, 3, 500)
COLUMNS = (
    Column("x", "covariate", True),
    Column("b", "covariate"),
    Column("m", "mediator"),
    Column("a", "arm"),
)


def test_a_bump_is_a_cubic_b_spline_and_a_hinge_points_away_from_zero():
    spline = BSpline.basis_element(0.4 + 1.5 * np.arange(-2, 3), extrapolate=False)
    np.testing.assert_allclose(
        transform(VALUES, "bump", 0.4, 1.5), 1.5 * np.nan_to_num(spline(VALUES)), atol=1e-12
    )
    points = np.array([-2.0, 0.0, 3.0])
    hinges = [transform(points, "hinge", knot, 0.0).tolist() for knot in (-0.5, 0.0, 0.5)]
    assert hinges == [[1.5, 0, 0], [0, 0, 3], [0, 0, 2.5]]


def test_a_bin_counts_the_knots_below_a_value():
    np.testing.assert_array_equal(to_bins(VALUES), (KNOTS[:, None] < VALUES).sum(axis=0))
    np.testing.assert_allclose(KNOTS, -KNOTS[::-1])


def test_the_terms_that_carry_the_effect_come_first():
    names = ["".join(COLUMNS[f.column].name for f in term) for term in polynomial_terms(COLUMNS, 2)]
    assert names == ["", "m", "a", "ma", "x", "b", "xb", "xm", "xa", "bm", "ba"]
    assert len(polynomial_terms(COLUMNS, 0)) == 4


def test_spline_families_join_whole_while_they_fit():
    sizes = {budget: len(spline_terms(COLUMNS, budget)) for budget in (0, 7, 10, 11, 15, 52, 53)}
    assert sizes == {0: 6, 7: 7, 10: 10, 11: 11, 15: 15, 52: 16, 53: 53}
    knots = [factor.knot for term in spline_terms(COLUMNS, 53) for factor in term]
    np.testing.assert_allclose(np.sort(knots), -np.sort(knots)[::-1])
