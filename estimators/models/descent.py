"""Walking rows down trees, in a compiled loop."""

import numpy as np

from estimators.arrays import IntArray
from estimators.models.compiling import compiled


@compiled
def descend(
    roots: IntArray, column: IntArray, threshold: IntArray, left: IntArray, right: IntArray,
    bins: IntArray,
) -> IntArray:  # fmt: skip
    """The leaf (roots, rows) that each row reaches. A plug-in's arrays may hold anything."""
    nodes = min(len(column), len(threshold), len(left), len(right))
    reached = np.empty((len(roots), bins.shape[1]), np.int64)
    for tree in range(len(roots)):
        for row in range(bins.shape[1]):
            node = roots[tree]
            previous = -1
            steps = 0
            while node != previous or not steps:
                if not (0 <= node < nodes and 0 <= column[node] < len(bins)) or steps > nodes:
                    raise ValueError("the arrays do not form trees over these columns")
                goes_right = bins[column[node], row] > threshold[node]
                previous = node
                node = right[node] if goes_right else left[node]
                steps = steps + 1
            reached[tree, row] = node
    return reached
