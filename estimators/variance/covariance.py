"""Assembling a joint covariance from each site's Gram matrix, block by block."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.estimand.layout import Layout
from estimators.inference.block_covariance import BlockCovariance

C = TypeVar("C", FloatArray, BlockCovariance)


@dataclass(frozen=True, eq=False)
class Loading:
    """How a block of a row's terms moves some estimates: (positions, block); None is one to one."""

    positions: IntArray
    matrix: FloatArray | None = None

    @property
    def width(self) -> int:
        return len(self.positions) if self.matrix is None else self.matrix.shape[1]

    def times(self, values: FloatArray) -> FloatArray:
        return values if self.matrix is None else self.matrix @ values

    def sorted(self) -> "Loading":
        """The same with ascending positions, each once."""
        assert self.matrix is not None
        positions, place = np.unique(self.positions, return_inverse=True)
        matrix = np.zeros((len(positions), self.width))
        np.add.at(matrix, place, self.matrix)
        return Loading(positions, matrix)


class OwnProducts(NamedTuple):
    """From the rows of a site or a pool: Σ o oᵀ of their own terms o, and Σ o cᵀ."""

    loading: Loading
    gram: FloatArray
    with_common: FloatArray


def assemble(
    size: int, sites: Iterable[OwnProducts], common: Sequence[Loading], common_gram: FloatArray
) -> FloatArray:
    """The covariance Σ (L o + C c)(L o + C c)ᵀ over the rows of all sites.

    The loadings C of the terms c are `common` to all sites, so Σ c cᵀ is needed only in total.
    With T = Σ L o cᵀ + ½ C Σ c cᵀ, the covariance is Σ L o oᵀ Lᵀ + T Cᵀ + C Tᵀ.
    """
    result = np.zeros((size, size))
    half = np.zeros((size, len(common_gram)))
    for loading, gram, with_common in sites:
        result[_block(loading.positions)] += loading.times(loading.times(gram).T)
        half[loading.positions] += loading.times(with_common)
    edges = np.cumsum([0] + [loading.width for loading in common])
    blocks = list(zip(common, (slice(*pair) for pair in pairwise(edges)), strict=True))
    for loading, block in blocks:
        half[loading.positions] += loading.times(common_gram[block]) / 2
    for loading, block in blocks:
        product = loading.times(half[:, block].T)
        result[_run(loading.positions)] += product
        result[:, _run(loading.positions)] += product.T
    return result


def _run(positions: IntArray) -> slice | IntArray:
    """A slice, if ascending positions have no gap, since that spares a copy of a large matrix."""
    gapless = len(positions) and positions[-1] - positions[0] == len(positions) - 1
    return slice(positions[0], positions[-1] + 1) if gapless else positions


def _block(positions: IntArray) -> tuple[Any, ...]:
    run = _run(positions)
    return (run, run) if isinstance(run, slice) else np.ix_(run, run)


def pack(gram: FloatArray) -> FloatArray:
    """The lower triangle of a symmetric matrix, row by row, as sites send it."""
    return gram[np.tri(len(gram), dtype=bool)]


def unpack(packed: FloatArray) -> FloatArray:
    size = int(np.sqrt(2 * len(packed)))
    result = np.empty((size, size))
    lower = np.tri(size, dtype=bool)
    result[lower] = packed
    result.T[lower] = packed
    return result


def with_pairs_by_means(covariance: C, layout: Layout) -> C:
    """Fill in the covariance of the pairs with the means, from that within each.

    At the main horizon it follows exactly, since a mean is of the pairs. At earlier ones it is the
    regression on those means: the true one would give each source's own curve. Nothing uses it.
    """
    pairs = layout.pair_count
    if not pairs:
        return covariance
    averaging = layout.averaging()
    if isinstance(covariance, BlockCovariance):
        border = covariance.border
        with_main = averaging @ covariance.factor @ covariance.factor.T
        for positions, block in zip(covariance.positions, covariance.blocks, strict=True):
            with_main[:, positions] += averaging[:, positions] @ block
    else:
        border = covariance[pairs:]
        with_main = averaging @ covariance[:pairs, :pairs]
    main = layout.main_positions
    inverse = np.linalg.pinv(border[np.ix_(main - pairs, main)], 1e-10, hermitian=True)
    border[:, :pairs] = border[:, main] @ inverse @ with_main
    border[main - pairs, :pairs] = with_main
    if not isinstance(covariance, BlockCovariance):
        covariance[:pairs, pairs:] = border[:, :pairs].T
    return covariance
