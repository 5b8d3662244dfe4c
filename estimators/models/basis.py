"""Terms of a regression, on standardised columns and knots that no patient's value chose."""

from collections.abc import Iterable, Sequence
from functools import lru_cache, reduce
from itertools import combinations, islice
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.cohort import Column


class Factor(NamedTuple):
    """One standardised column, or a curve in it. A term of a model is a product of these.

    Args:
        column: The column's place in `TrainingSet.x`.
        shape: "linear"; "step", which is 1 above the knot; "hinge", the distance past the knot
            away from zero; or "bump", a cubic B-spline that peaks at the knot.
        knot: One of `KNOTS`.
        width: The distance between a bump's own knots.

    Example:
        >>> age_above_mean = (Factor(0, "step", 0.0),)
        >>> age_by_sex = (Factor(0), Factor(1))
    """

    column: int
    shape: str = "linear"
    knot: float = 0.0
    width: float = 0.0


Term = tuple[Factor, ...]  # a product; the empty one is the intercept

KNOTS: FloatArray = np.concatenate(
    [np.arange(-32, -12) / 4, np.arange(-75, 76) / 25, np.arange(13, 33) / 4]
)
"""Every threshold and knot, in pooled standard deviations from the pooled mean."""

# Of the terms that are evaluated together, to stay in the processor's cache.
_BLOCK_ELEMENTS = 2**14
_MANY_ROWS = 2**11  # from which a term's arithmetic outweighs the calls for it

SHAPES = ("linear", "step", "hinge", "bump")
_COARSE = [(knot, 1.0) for knot in (-2.0, -1.0, 0.0, 1.0, 2.0)]
_FINE = [(knot / 25, 0.12) for knot in range(-54, 55, 3)]


@lru_cache(maxsize=512)
def as_terms(terms: tuple[tuple[Any, ...], ...]) -> tuple[Term, ...]:
    """Terms whose factors may have become plain tuples, as they do in a message."""
    return tuple(tuple(Factor(*factor) for factor in term) for term in terms)


def transform(
    values: FloatArray, shape: str, knot: FloatArray | float, width: FloatArray | float
) -> FloatArray:
    """One factor of a term. A bump is a cubic B-spline, scaled to peak at 1."""
    if shape == "linear":
        return values
    if shape == "step":
        return (values > knot).astype(float)
    if shape == "hinge":
        return np.maximum((values - knot) * np.where(knot >= 0, 1.0, -1.0), 0.0)
    outer = np.maximum(2.0 - np.abs(values - knot) / width, 0.0)
    inner = np.maximum(outer - 1.0, 0.0)
    return 0.25 * outer * outer * outer - inner * inner * inner


def evaluate(term: Term, columns: Sequence[FloatArray] | FloatArray) -> FloatArray:
    """The values of a term other than the intercept. Columns broadcast against each other."""
    return reduce(
        mul, (transform(columns[i], shape, knot, width) for i, shape, knot, width in term)
    )


class _AlikeFactors(NamedTuple):
    """One factor of each of some terms. `knots` and `widths` are (terms, 1)."""

    columns: IntArray
    shape: str
    knots: FloatArray
    widths: FloatArray

    def values(self, x: FloatArray) -> FloatArray:
        return transform(x.take(self.columns, axis=0), self.shape, self.knots, self.widths)


@lru_cache(maxsize=1024)
def _in_batches(terms: tuple[Term, ...], most: int) -> list[tuple[IntArray, list[_AlikeFactors]]]:
    """The places of up to `most` terms at a time whose factors have the same shapes, with those."""
    alike: dict[tuple[str, ...], list[int]] = {}
    for place, term in enumerate(terms):
        alike.setdefault(tuple(factor.shape for factor in term), []).append(place)
    batches = []
    for places in (own[n : n + most] for own in alike.values() for n in range(0, len(own), most)):
        factors = []
        for of_each_term in zip(*(terms[place] for place in places), strict=True):
            columns, shapes, *sizes = zip(*of_each_term, strict=True)
            factors.append(_AlikeFactors(np.array(columns), shapes[0], *np.array(sizes)[..., None]))
        batches.append((np.array(places), factors))
    return batches


def design(terms: Sequence[Term], x: FloatArray) -> FloatArray:
    """The (terms, rows) design matrix of (columns, rows) features."""
    rows = x.shape[1]
    result = np.empty((len(terms), rows))
    if rows >= _MANY_ROWS:
        for index, term in enumerate(terms):
            result[index] = evaluate(term, x) if term else 1.0
        return result
    for places, factors in _in_batches(tuple(terms), _BLOCK_ELEMENTS >> rows.bit_length()):
        result[places] = reduce(mul, [each.values(x) for each in factors]) if factors else 1.0
    return result


@lru_cache(maxsize=1024)
def split_terms(terms: tuple[Term, ...], width: int) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """Each term's factors in the first `width` columns; and its others, counted from there on."""
    first = tuple(tuple(x for x in term if x.column < width) for term in terms)
    rest = tuple(
        tuple(x._replace(column=x.column - width) for x in term if x.column >= width)
        for term in terms
    )
    return first, rest


def with_role(columns: Sequence[Column], *roles: str) -> list[int]:
    return [i for role in roles for i, column in enumerate(columns) if column.role == role]


def term_in_words(term: Term, columns: Sequence[Column]) -> str:
    """Such as "a curve in age × the treatment". It gives no knot."""

    def in_words(factor: Factor) -> str:
        column = columns[factor.column]
        if column.role == "interval":
            return "time"
        if factor.shape == "step":
            return f"a step in {column.name}"
        is_curve = factor.shape != "linear" or term.count(factor) > 1
        return f"a curve in {column.name}" if is_curve else column.name

    return " × ".join(dict.fromkeys(map(in_words, term)))


def polynomial_terms(columns: Sequence[Column], order: int) -> list[Term]:
    """Products of up to `order` columns, the most needed first; order 0 has no covariates.

    A model that spans both arms always lets the mediator's effect differ between them.
    """
    terms: list[Term] = [()]
    terms += [(Factor(i),) for i in with_role(columns, "mediator", "arm", "interval")]
    terms += _products(with_role(columns, "mediator"), with_role(columns, "arm"))
    if order >= 1:
        terms += [(Factor(i),) for i in with_role(columns, "covariate")]
    free = sorted(with_role(columns, "mediator", "arm", "covariate"))
    for size in range(2, order + 1):
        terms += [tuple(map(Factor, chosen)) for chosen in combinations(free, size)]
    return list(dict.fromkeys(terms))


def spline_terms(columns: Sequence[Column], budget: int) -> list[Term]:
    """Main effects, then whole families of richer terms for as long as they fit in `budget`."""
    covariates = with_role(columns, "covariate")
    smooth = [i for i, column in enumerate(columns) if column.continuous]
    families: list[Iterable[Term]] = [
        ((Factor(i, "bump", *knot),) for i in smooth for knot in _COARSE),
        _products(covariates, with_role(columns, "mediator", "arm")),
        ((Factor(i), Factor(j)) for i, j in combinations(covariates, 2)),
        ((Factor(i, "bump", *knot),) for i in smooth for knot in _FINE),
    ]
    terms = polynomial_terms(columns, 1)
    for family in families:
        room = max(budget - len(terms), 0)
        offered = list(islice(family, room + 1))
        if len(offered) <= room:
            terms += offered
    return terms


def _products(left: Sequence[int], right: Sequence[int]) -> list[Term]:
    return [(Factor(min(i, j)), Factor(max(i, j))) for i in left for j in right]
