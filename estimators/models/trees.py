"""Tree ensembles as flat arrays, with thresholds on the agreed grid."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.models.base import NO_EXTRAS, for_each_setting
from estimators.models.basis import KNOTS
from estimators.models.linear import expit

# Leaf values held at once, which is 8 MB. It changes no number.
_BLOCK_ELEMENTS = 1_000_000
# The grid consists of hundredths, so a table replaces a search.
_BINS = np.searchsorted(np.round(KNOTS * 100), np.arange(-900, 901))


def to_bins(x: FloatArray) -> IntArray:
    """Each value's place on the grid: `x > KNOTS[i]` exactly where the bin exceeds i."""
    return _BINS[np.ceil(np.clip(x, -9.0, 9.0) * 100).astype(np.int64) + 900]


def distinct_rows(bins: IntArray) -> tuple[IntArray, IntArray]:
    """The distinct rows of (columns, rows) bins, and which of them each row is."""
    packed = np.ascontiguousarray(bins.T, dtype=np.uint8).view(f"V{len(bins)}").ravel()
    if len(bins) < 8:  # a row then fits one integer, which sorts far faster
        packed = 256 ** np.arange(len(bins))[::-1] @ bins
    _, first, which = np.unique(packed, return_index=True, return_inverse=True)
    return bins[:, first], which


@dataclass(frozen=True, eq=False)
class Trees:
    """Trees as plain data, whose leaf values add up to the prediction on the scale of `link`.

    Args:
        roots: The first node of each tree. The other arrays run over the nodes of all trees.
        column: The column that a node splits on.
        threshold: A row goes right where its column exceeds `KNOTS[threshold]`.
        left: A node's left child. A leaf is its own child on both sides.
        right: Its right child.
        values: An array (nodes, outputs), which is zero but for leaves.
        link: "logit" or "identity".

    Example:
        >>> zero = int(np.searchsorted(KNOTS, 0.0))
        >>> arrays = map(np.array, ([0], [0, 0, 0], [zero, 0, 0], [1, 1, 2], [2, 1, 2]))
        >>> stump = Trees(*arrays, values=np.array([[0.0], [0.2], [0.7]]), link="identity")
        >>> stump.predict(np.array([[-1.0, 1.0]]))
        array([[0.2, 0.7]])
    """

    roots: IntArray
    column: IntArray
    threshold: IntArray
    left: IntArray
    right: IntArray
    values: FloatArray
    link: str

    def predict(self, x: FloatArray, extras: FloatArray = NO_EXTRAS) -> FloatArray:
        """Predict, as (outputs, rows).

        Args:
            x: Features (columns, rows).
            extras: Further columns that every row shares. A plug-in has no use for it.
        """
        return for_each_setting(self._predict, x, extras)

    def _predict(self, x: FloatArray) -> FloatArray:
        bins, which = distinct_rows(to_bins(x))
        total = np.empty((self.values.shape[1], bins.shape[1]))
        step = max(_BLOCK_ELEMENTS // (len(self.roots) * len(total)), 1)
        for start in range(0, bins.shape[1], step):
            block = slice(start, start + step)
            total[:, block] = self.values[leaves(self, self.roots, bins[:, block])].sum(axis=0).T
        return (expit(total) if self.link == "logit" else total)[:, which]


def leaves(trees: Trees, roots: IntArray, bins: IntArray) -> IntArray:
    """The leaf (roots, rows) that each row reaches in some of the trees."""
    from estimators.models.descent import descend

    return descend(roots, trees.column, trees.threshold, trees.left, trees.right, bins)
