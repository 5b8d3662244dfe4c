"""Sums that no patient can move by more than a bound, in the Euclidean norm."""

import numpy as np

from fedsim.kernel.contributions import Array, Gram, Histogram, Total
from fedsim.kernel.steps import Shape

Clippable = Total | Gram | Histogram

_BLOCK = 2**16  # records added at a time, which bounds the rounding error of the sum


def clipped_sum(given: Clippable, bound: float, shape: Shape) -> Array:
    """A record that is too long is scaled down, and one that is not finite adds nothing."""
    if isinstance(given, Histogram):
        cells = given.cells
        size = int(np.prod(shape))
        counts = np.bincount(cells[(cells >= 0) & (cells < size)], minlength=size)
        return counts.reshape(shape) * min(bound, 1.0)
    is_gram = isinstance(given, Gram)
    total = np.zeros(shape)
    values = given.terms if isinstance(given, Gram) else given.values.reshape(total.size, -1)
    for start in range(0, values.shape[1], _BLOCK):
        block = np.asarray(values[:, start : start + _BLOCK], dtype=float)
        lengths = np.sqrt(np.einsum("ir,ir->r", block, block))
        if not (finite := np.isfinite(lengths)).all():
            block = block[:, finite]
            lengths = lengths[finite]
        most = bound**0.5 if is_gram else bound  # x xᵀ has the squared length of x
        factors = most / np.maximum(lengths, most)
        total += ((block * factors**2) @ block.T if is_gram else block @ factors).reshape(shape)
    return total
