"""Whether a least-squares regression misses a curve, a step or a product of its columns."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.special import chdtrc

from estimators.arrays import FloatArray
from estimators.cohort import Column
from estimators.models.basis import Factor, Term, evaluate

_KNOTS = (-1.0, -0.52, 0.0, 0.52, 1.0)
_MOST_FOR_ALL_PRODUCTS = 20  # columns; with more, only products with a mediator are tried
_FEWEST_ROWS = 30  # that a candidate must rest on, for its test to hold


def lack_of_fit(
    x: FloatArray,
    columns: Sequence[Column],
    matrix: FloatArray,
    solver: FloatArray,
    residuals: FloatArray,
) -> float:
    """The smallest p-value of robust score tests, (Σ r·c̃)² / Σ r²·c̃², times their number.

    c̃ is a candidate term less its projection on the design `matrix`, for which `solver` is
    (XᵀX)⁻¹X. `residuals` r are (outputs, rows).
    """
    statistics = [0.0]
    for term in _candidates(columns):
        values = evaluate(term, x)
        left = values - (solver @ values) @ matrix
        squares = left**2
        is_new = squares.sum() > 1e-6 * values @ values
        if is_new and squares.sum() ** 2 >= _FEWEST_ROWS * squares @ squares:
            statistics += list((residuals @ left) ** 2 / np.maximum(residuals**2 @ squares, 1e-300))
    return float(min(chdtrc(1, max(statistics)) * len(statistics), 1.0))


def _candidates(columns: Sequence[Column]) -> Iterator[Term]:
    for place in (place for place, column in enumerate(columns) if column.continuous):
        for knot in _KNOTS:
            yield from ((Factor(place, "step", knot),), (Factor(place, "bump", knot, 1.0),))
    for first, second in combinations(range(len(columns)), 2):
        if len(columns) <= _MOST_FOR_ALL_PRODUCTS or columns[second].role == "mediator":
            yield Factor(first), Factor(second)
