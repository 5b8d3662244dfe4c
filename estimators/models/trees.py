"""Tree ensembles as flat arrays, with thresholds on the agreed grid."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.models.base import NO_EXTRAS, for_each_setting
from estimators.models.basis import GRID
from estimators.models.linear import expit

_BLOCK_ELEMENTS = 1_000_000
# The grid consists of hundredths, so a table replaces a search.
_BINS = np.searchsorted(np.round(GRID * 100), np.arange(-900, 901))


def to_bins(x: FloatArray) -> IntArray:
    """Each value's place on the grid: `x > GRID[i]` exactly where the bin exceeds i."""
    return _BINS[np.ceil(np.clip(x, -9.0, 9.0) * 100).astype(np.int64) + 900]


def distinct_rows(bins: IntArray) -> tuple[IntArray, IntArray]:
    """The distinct rows of (columns, rows) bins, and which of them each row is."""
    packed = np.ascontiguousarray(bins.T, dtype=np.uint8).view(f"V{len(bins)}").ravel()
    _, first, which = np.unique(packed, return_index=True, return_inverse=True)
    return bins[:, first], which


@dataclass(frozen=True, eq=False)
class Trees:
    """Trees whose leaf values add up to the prediction on the scale of `link`.

    A row goes right where its column exceeds `GRID[threshold]`. A leaf is its own left and
    right child. `values` is (nodes, outputs), and zero but for leaves.
    """

    roots: IntArray
    column: IntArray
    threshold: IntArray
    left: IntArray
    right: IntArray
    values: FloatArray
    link: str
    smallest_leaf: int  # in patients

    def predict(self, x: FloatArray, extras: FloatArray = NO_EXTRAS) -> FloatArray:
        return for_each_setting(self._predict, x, extras)

    def leaves(self, bins: IntArray) -> IntArray:
        """The leaf (trees, rows) that each row reaches."""
        rows = np.arange(bins.shape[1])
        node = np.repeat(self.roots[:, None], len(rows), axis=1)
        while True:
            goes_right = bins[self.column[node], rows] > self.threshold[node]
            moved = np.where(goes_right, self.right[node], self.left[node])
            if np.array_equal(moved, node):
                return node
            node = moved

    def _predict(self, x: FloatArray) -> FloatArray:
        bins, which = distinct_rows(to_bins(x))
        total = np.empty((self.values.shape[1], bins.shape[1]))
        step = max(_BLOCK_ELEMENTS // (len(self.roots) * len(total)), 1)
        for start in range(0, bins.shape[1], step):
            block = slice(start, start + step)
            total[:, block] = self.values[self.leaves(bins[:, block])].sum(axis=0).T
        return (expit(total) if self.link == "logit" else total)[:, which]
