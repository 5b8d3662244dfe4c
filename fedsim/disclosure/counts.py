"""How counts of patients leave a site, so that no subtraction gives a small cell.

A table without a small cell is exact. A table with one is rounded, and so is every margin of it. A
released count is an integer: itself if it is exact, its negative if it is rounded, or `FEW`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Counts = NDArray[Any]

FEW = -1
"""Stands for a count that is above zero but below `min_cell`."""


def is_small(counts: Any, min_cell: int) -> Any:
    """Say which counts are small cells: above zero, and below `min_cell`."""
    return (counts > 0) & (counts < min_cell)


def protected_table(
    counts: Counts, min_cell: int, rounded: bool = False, known_totals: bool = True
) -> Counts:
    """Return a table (groups, cells) as it may be released. It is `rounded` if any cell is small.

    Rounding alone would give a small cell away wherever a group's known total lies at the edge of
    a step. So the group's largest cell is shown as if each small one were of a nominal size.
    """
    small = is_small(counts, min_cell)
    if not (rounded or small.any()):
        return counts
    shown = counts.copy()
    if known_totals:
        excess = ((counts - min_cell // 2) * small).sum(axis=1)
        shown[np.arange(len(shown)), counts.argmax(axis=1)] += excess
    return np.where(small, FEW, -np.maximum(nearest_multiple(shown, min_cell), min_cell)) * (
        counts > 0
    )


def protected_at_risk(leaving: Counts, min_cell: int, rounded: bool = False) -> Counts:
    """Return the numbers at risk (groups, times), given how many are last at risk at each time.

    The first to leave are counted as staying until there are `min_cell` of them.
    """
    at_risk = leaving[:, ::-1].cumsum(axis=1)[:, ::-1]
    if not (rounded or is_small(leaving, min_cell).any()):
        return at_risk
    everyone = at_risk[:, :1]
    shown = np.where(everyone - at_risk < min_cell, everyone, at_risk)
    return np.where(at_risk < min_cell, FEW, -nearest_multiple(shown, min_cell))


def margin(table: Counts, min_cell: int) -> Counts:
    """Return a released table's totals over its groups, from nothing but the table itself."""
    if (table >= 0).all():
        return table.sum(axis=0)
    return -np.maximum(nearest_multiple(about(table, min_cell).sum(axis=0), min_cell), min_cell) * (
        table != 0
    ).any(axis=0)


def about(released: Counts | int, min_cell: int = 5) -> Counts:
    """Return released counts as plain numbers, with a nominal size for each small cell."""
    return np.where(released == FEW, min_cell // 2, np.abs(released))


def nearest_multiple(counts: Any, min_cell: int) -> Any:
    """Round counts to the nearest multiple of `min_cell`."""
    return (counts + min_cell // 2) // min_cell * min_cell


def round_down(patients: int, min_cell: int) -> int:
    """Round a count down to `min_cell` times a power of two, or to `FEW` if it is a small cell."""
    if patients < min_cell:
        return FEW if patients else 0
    return min_cell << int(patients // min_cell).bit_length() - 1
