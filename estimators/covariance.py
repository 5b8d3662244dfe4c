"""Assembling a joint covariance from each site's Gram matrix, block by block."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from estimators.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Loading:
    """How a block of a row's terms moves some estimates: (positions, block); None is one to one."""

    name: Hashable
    positions: IntArray
    matrix: FloatArray | None

    @property
    def width(self) -> int:
        return len(self.positions) if self.matrix is None else self.matrix.shape[1]

    def sorted(self) -> "Loading":
        """The same with ascending positions, each once."""
        assert self.matrix is not None
        positions, place = np.unique(self.positions, return_inverse=True)
        matrix = np.zeros((len(positions), self.width))
        np.add.at(matrix, place, self.matrix)
        return Loading(self.name, positions, matrix)


def assemble(size: int, sites: Iterable[tuple[Sequence[Loading], FloatArray]]) -> FloatArray:
    """The covariance Σₛ Lₛ Bₛ Lₛᵀ, from each site's loadings and Gram matrix of its row terms.

    Blocks with one name, such as U's scores, are summed over sites before their last product.
    """
    result = np.zeros((size, size))
    shared: dict[Hashable, tuple[Loading, FloatArray]] = {}
    for loadings, gram in sites:
        if len(loadings) == 1 and loadings[0].matrix is None:
            positions = loadings[0].positions
            result[np.ix_(positions, positions) if len(positions) < size else ...] += gram
            continue
        edges = np.cumsum([0] + [loading.width for loading in loadings])
        blocks = [slice(*pair) for pair in pairwise(edges)]
        left = np.zeros((size, len(gram)))
        for loading, block in zip(loadings, blocks, strict=True):
            left[loading.positions] += (
                gram[block] if loading.matrix is None else loading.matrix @ gram[block]
            )
        for loading, block in zip(loadings, blocks, strict=True):
            if loading.matrix is None:
                result[:, loading.positions] += left[:, block]
            elif len(loading.positions) < size:
                result[:, loading.positions] += left[:, block] @ loading.matrix.T
            else:
                _, total = shared.setdefault(
                    loading.name, (loading, np.zeros((size, loading.width)))
                )
                total += left[:, block]
    for loading, total in shared.values():
        assert loading.matrix is not None
        result += total @ loading.matrix.T
    return result


def pack(gram: FloatArray) -> FloatArray:
    """The lower triangle of a symmetric matrix, row by row, as sites send it."""
    return gram[np.tri(len(gram), dtype=bool)]


def unpack(packed: FloatArray) -> FloatArray:
    size = int(np.sqrt(2 * len(packed)))
    result, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    result[lower] = packed
    result.T[lower] = packed
    return result
