"""The covariance of very many pairs, kept in the parts that it is made of."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray, IntArray

MOST_DENSE = 700
"""Up to this many estimates, the covariance is one matrix."""

# Directions kept of the target's part. A test shows that this many give the dense errors.
_RANK = 48
_STEP = 192  # columns that are taken in at a time


@dataclass(frozen=True, eq=False)
class BlockCovariance:
    """Among the pairs it is F Fᵀ, plus one block for each unit, which has one row and one column
    of them. `border` (means, all estimates) holds the lines of the means, which come last."""

    positions: tuple[IntArray, ...]
    blocks: tuple[FloatArray, ...]
    factor: FloatArray
    border: FloatArray

    def between_means(self, positions: IntArray) -> FloatArray:
        return self.border[np.ix_(positions - len(self.factor), positions)]

    def of_difference(self, plus: slice, minus: slice) -> FloatArray:
        """Of the differences between two θ, for every pair."""
        factor = self.factor[plus] - self.factor[minus]
        result = factor @ factor.T
        for positions, block in zip(self.positions, self.blocks, strict=True):
            first, second = (
                slice(*np.searchsorted(positions, [run.start, run.stop])) for run in (plus, minus)
            )
            pairs = positions[first] - plus.start
            result[np.ix_(pairs, pairs)] += of_difference(block, first, second)
        return result

    def restricted(self, kept: IntArray) -> "BlockCovariance":
        """Of some ascending positions, which are numbered anew."""
        pairs = len(self.factor)
        inside = [np.isin(each, kept) for each in self.positions]
        return BlockCovariance(
            tuple(
                np.searchsorted(kept, x[own]) for x, own in zip(self.positions, inside, strict=True)
            ),
            tuple(x[np.ix_(own, own)] for x, own in zip(self.blocks, inside, strict=True)),
            self.factor[kept[kept < pairs]],
            self.border[np.ix_(kept[kept >= pairs] - pairs, kept)],
        )

    def dense(self) -> FloatArray:
        pairs = len(self.factor)
        size = self.border.shape[1]
        result = np.empty((size, size))
        result[:pairs, :pairs] = self.factor @ self.factor.T
        for positions, block in zip(self.positions, self.blocks, strict=True):
            result[np.ix_(positions, positions)] += block
        result[pairs:] = self.border
        result[:, pairs:] = self.border.T
        return result

    @classmethod
    def mean_of(cls, parts: Sequence["BlockCovariance"], extra: FloatArray) -> "BlockCovariance":
        """The mean of several with one layout, plus E Eᵀ for `extra` (all estimates, anything)."""
        pairs = len(parts[0].factor)
        count = len(parts)
        blocks = zip(*(part.blocks for part in parts), strict=True)
        return cls(
            parts[0].positions,
            tuple(np.mean(same, axis=0) for same in blocks),
            np.hstack([*(part.factor / np.sqrt(count) for part in parts), extra[:pairs]]),
            np.mean([part.border for part in parts], axis=0) + extra[pairs:] @ extra.T,
        )


Covariance = FloatArray | BlockCovariance


def of_difference(covariance: FloatArray, plus: slice, minus: slice) -> FloatArray:
    cross = covariance[plus, minus]
    return covariance[plus, plus] + covariance[minus, minus] - cross - cross.T


def target_rank(target_rows: int) -> int:
    """The target's terms are smooth functions of its covariates, so a few directions hold them."""
    return max(min(_RANK, target_rows // 3), 1)


def leading_factor(factor: FloatArray, columns: FloatArray, rank: int) -> FloatArray:
    """A factor (terms, `rank`) of the leading part of F Fᵀ + X Xᵀ, for further `columns` X.

    It holds principal axes, so it tells no more of the columns than that sum does.
    """
    factor = np.pad(factor, ((0, 0), (0, rank - factor.shape[1])))
    for start in range(0, columns.shape[1], _STEP):
        together = np.hstack([factor, columns[:, start : start + _STEP]])
        _, axes = np.linalg.eigh(together.T @ together)
        factor = together @ axes[:, ::-1][:, :rank]
    return factor
