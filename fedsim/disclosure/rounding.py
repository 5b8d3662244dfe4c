"""Rounding of sums and moments, so that a few patients cannot be seen in them."""

from math import floor, log2
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def round_off(values: Array, scale: str, patients: int, min_cell: int) -> Array:
    """Round totals to `min_cell`; or for any scale of value, to that share of the patients."""
    if scale == "absolute":
        return np.asarray(np.round(values / min_cell) * min_cell)
    step = 2.0 ** floor(log2(min_cell / patients) + 1)  # which seldom moves with one patient
    with np.errstate(divide="ignore"):
        return np.asarray(np.sign(values) * np.exp(np.rint(np.log(np.abs(values)) / step) * step))


def round_moments(values: Array, coarseness: float) -> Array:
    """Return the mean and the standard deviation, in steps of 1, 2 or 5 times a power of ten.

    A step is at least `coarseness` standard deviations.
    """
    mean = float(values.mean())
    deviation = float(values.std())
    if deviation <= 1e-12 * abs(mean):
        return np.array([float(f"{mean:.3g}"), 0.0])
    least = deviation * coarseness
    decimals = -int(np.floor(np.log10(least)))
    step = next(s for s in np.array([1, 2, 5, 10]) / 10.0**decimals if s >= least)
    return np.round(np.round(np.array([mean, deviation]) / step) * step, decimals)
