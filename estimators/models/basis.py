"""Terms of a regression, on standardised columns and knots that no patient's value chose."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from operator import mul

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Column

Factor = tuple[int, str, float, float]  # column, shape, knot, width
Term = tuple[Factor, ...]  # a product; the empty one is the intercept

GRID: FloatArray = np.concatenate(
    [np.arange(-32, -12) / 4, np.arange(-75, 76) / 25, np.arange(13, 33) / 4]
)
"""Every threshold and knot, in pooled standard deviations from the pooled mean."""

SHAPES = ("linear", "step", "hinge", "bump")
_COARSE = [(knot, 1.0) for knot in (-2.0, -1.0, 0.0, 1.0, 2.0)]
_FINE = [(knot / 25, 0.12) for knot in range(-54, 55, 3)]


def linear(column: int) -> Factor:
    return (column, "linear", 0.0, 0.0)


def transform(values: FloatArray, shape: str, knot: float, width: float) -> FloatArray:
    """One factor of a term. A bump is a cubic B-spline, scaled to peak at 1."""
    if shape == "linear":
        return values
    if shape == "step":
        return (values > knot).astype(float)
    if shape == "hinge":
        return np.maximum(values - knot, 0.0) if knot >= 0 else np.maximum(knot - values, 0.0)
    outer = np.maximum(2.0 - np.abs(values - knot) / width, 0.0)
    inner = np.maximum(outer - 1.0, 0.0)
    return 0.25 * outer * outer * outer - inner * inner * inner


def evaluate(term: Term, columns: Sequence[FloatArray] | FloatArray) -> FloatArray:
    """The values of a term other than the intercept. Columns broadcast against each other."""
    return reduce(
        mul, (transform(columns[i], shape, knot, width) for i, shape, knot, width in term)
    )


def design(terms: Sequence[Term], x: FloatArray) -> FloatArray:
    """The (terms, rows) design matrix of (columns, rows) features."""
    result = np.empty((len(terms), x.shape[1]))
    for index, term in enumerate(terms):
        result[index] = evaluate(term, x) if term else 1.0
    return result


def with_role(columns: Sequence[Column], *roles: str) -> list[int]:
    return [i for role in roles for i, column in enumerate(columns) if column.role == role]


def polynomial_terms(columns: Sequence[Column], order: int) -> list[Term]:
    """Products of up to `order` columns, the most needed first; order 0 has no covariates.

    A model that spans both arms always lets the mediator's effect differ between them.
    """
    terms: list[Term] = [()]
    terms += [(linear(i),) for i in with_role(columns, "mediator", "arm", "interval")]
    terms += _products(with_role(columns, "mediator"), with_role(columns, "arm"))
    if order >= 1:
        terms += [(linear(i),) for i in with_role(columns, "covariate")]
    free = sorted(with_role(columns, "mediator", "arm", "covariate"))
    for size in range(2, order + 1):
        terms += [tuple(map(linear, chosen)) for chosen in combinations(free, size)]
    return list(dict.fromkeys(terms))


def spline_terms(columns: Sequence[Column], budget: int) -> list[Term]:
    """Main effects, then whole families of richer terms for as long as they fit in `budget`."""
    covariates = with_role(columns, "covariate")
    smooth = [i for i, column in enumerate(columns) if column.continuous]
    families: list[list[Term]] = [
        [((i, "bump", *knot),) for i in smooth for knot in _COARSE],
        _products(covariates, with_role(columns, "mediator", "arm")),
        [(linear(i), linear(j)) for i, j in combinations(covariates, 2)],
        [((i, "bump", *knot),) for i in smooth for knot in _FINE],
    ]
    terms = polynomial_terms(columns, 1)
    for family in families:
        if len(terms) + len(family) <= budget:
            terms += family
    return terms


def _products(left: Sequence[int], right: Sequence[int]) -> list[Term]:
    return [(linear(min(i, j)), linear(max(i, j))) for i in left for j in right]
