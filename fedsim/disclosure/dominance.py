"""The dominance rule: a sum is not released if a few patients make up nearly all of it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

DOMINANT_SHARE = 0.99
_USUAL_SQUARE = 2.5**2  # times the mean square: all but one in eighty of a normal variable's


def is_dominated(values: Array, min_cell: int, share: float = DOMINANT_SHARE) -> bool:
    """Say whether, in any sum of `values` (anything…, patients), fewer than `min_cell` patients
    hold a `share` of the absolute total."""
    few = min(min_cell - 1, values.shape[-1])
    if not few:
        return False
    sizes = np.abs(values).reshape(-1, values.shape[-1])
    totals = sizes.sum(axis=1)
    doubtful = sizes[(totals > 0) & (few * sizes.max(axis=1) >= share * totals)]
    others = np.partition(doubtful, -few, axis=1)[:, :-few].sum(axis=1)
    return bool((others <= (1 - share) * doubtful.sum(axis=1)).any())


def has_dominant_weight(weights: Array, min_cell: int) -> bool:
    """Say whether a patient weighs `min_cell` times as much as all but a few others do."""
    return len(weights) >= min_cell and weights.max() > min_cell * np.sort(weights)[-min_cell]


def top_coded(squares: Array, min_cell: int) -> Array:
    """Cap the few largest of some squares, at a value that does not depend on them."""
    if len(squares) < min_cell:
        return np.zeros_like(squares)
    reached = np.sort(squares)[-min_cell]  # by `min_cell` patients
    return np.minimum(squares, max(reached, _USUAL_SQUARE * np.minimum(squares, reached).mean()))


def is_dominated_by(values: Array, records: Array) -> bool:
    """Say whether some `records` make up most of the squares of any sum of `values`.

    A score adds up to zero, so half of its absolute total is the other patients'. Its squares show
    that it rests on those with the rare outcome.
    """
    own = values[..., records]
    return bool((np.vecdot(own, own) > np.vecdot(values, values) / 2).any())
