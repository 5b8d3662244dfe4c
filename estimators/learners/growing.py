"""Growing regression trees on grid bins, in compiled loops.

Records with the same bins form a cell, and a tree needs only each cell's totals. So a split costs
one pass over the node's cells, and nothing is ever sorted.
"""

from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.models.basis import KNOTS
from estimators.models.compiling import compiled

_BINS = len(KNOTS) + 1
_NO_GAIN = 1e-12  # of the node's own score, which is rounding error

# The columns of a table of totals. Splits are chosen on one sample, and leaves valued on another.
_RECORDS, _VALUING_RECORDS, _WEIGHT, _SUMS = range(4)


class Rules(NamedTuple):
    depth: int
    min_leaf: int  # distinct records, in either sample
    min_split: int
    min_share: float  # of a node's records, in each child
    columns_tried: int  # at each split


class Nodes(NamedTuple):
    """One tree. A leaf is its own child on both sides."""

    column: IntArray
    threshold: IntArray
    left: IntArray
    right: IntArray
    values: FloatArray


@compiled
def bootstrap_totals(
    cell: IntArray, y: FloatArray, cells: int, rng: np.random.Generator
) -> FloatArray:
    """Each cell's totals over as many draws as there are records.

    `y` is (records, 1 + outputs): each record's weight, and that times each of its outcomes.
    """
    records, width = y.shape
    draws = np.zeros(records)
    for _ in range(records):
        draws[int(rng.random() * records)] += 1
    totals = np.zeros((cells, _WEIGHT + width))
    for record in range(records):
        place = cell[record]
        drawn = draws[record]
        totals[place, _RECORDS] += drawn > 0
        for entry in range(width):
            totals[place, _WEIGHT + entry] += drawn * y[record, entry]
    return totals


@compiled
def subsample_totals(
    cell: IntArray, y: FloatArray, cells: int, order: IntArray, start: int, end: int,
    rng: np.random.Generator,
) -> FloatArray:  # fmt: skip
    """The same for records drawn from `order[start:]`, which are moved to `order[start:end]`."""
    records, width = y.shape
    totals = np.zeros((cells, _WEIGHT + width))
    for position in range(start, end):
        other = position + int(rng.random() * (records - position))
        record = order[other]
        order[other] = order[position]
        order[position] = record
        place = cell[record]
        totals[place, _RECORDS] += 1
        for entry in range(width):
            totals[place, _WEIGHT + entry] += y[record, entry]
    return totals


@compiled
def grow(
    bins: IntArray, splitting: FloatArray, valuing: FloatArray, rules: Rules,
    rng: np.random.Generator,
) -> Nodes:  # fmt: skip
    """A tree over cells with `bins` (columns, cells), from the totals of its two samples."""
    splitting[:, _VALUING_RECORDS] = valuing[:, _RECORDS]
    cells = np.flatnonzero(splitting[:, _RECORDS] + splitting[:, _VALUING_RECORDS])
    most = 2 * min(len(cells), int(splitting[:, _RECORDS].sum()) // rules.min_leaf) + 1
    column = np.zeros(most, np.int64)
    threshold = np.zeros(most, np.int64)
    left = np.arange(most)
    right = np.arange(most)
    values = np.zeros((most, valuing.shape[1] - _SUMS))
    start = np.zeros(most, np.int64)
    end = np.zeros(most, np.int64)
    depth = np.zeros(most, np.int64)
    by_bin = np.zeros((_BINS, splitting.shape[1]))
    columns = np.arange(len(bins))
    end[0] = len(cells)
    node = 0
    count = 1
    while node < count:
        inside = cells[start[node] : end[node]]
        best = -1
        cut = 0
        if depth[node] < rules.depth:
            best, cut = _best_split(bins, inside, splitting, rules, by_bin, columns, rng)
        if best < 0:
            total = _total(valuing, inside)
            for output in range(values.shape[1]):
                values[node, output] = total[_SUMS + output] / total[_WEIGHT]
        else:
            middle = start[node] + _partition(inside, bins[best], cut)
            column[node] = best
            threshold[node] = cut
            left[node] = count
            right[node] = count + 1
            start[count] = start[node]
            end[count] = middle
            start[count + 1] = middle
            end[count + 1] = end[node]
            depth[count] = depth[count + 1] = depth[node] + 1
            count += 2
        node += 1
    return Nodes(column[:count], threshold[:count], left[:count], right[:count], values[:count])


@compiled
def _best_split(
    bins: IntArray, inside: IntArray, totals: FloatArray, rules: Rules, by_bin: FloatArray,
    columns: IntArray, rng: np.random.Generator,
) -> tuple[int, int]:  # fmt: skip
    """Among random columns, with more drawn until one varies. The column is −1 if none helps."""
    whole = _total(totals, inside)
    if min(whole[_RECORDS], whole[_VALUING_RECORDS]) < max(rules.min_split, 2 * rules.min_leaf):
        return -1, 0
    best_column = -1
    best_cut = 0
    any_varied = False
    best_score = (1 + _NO_GAIN) * (whole[_SUMS:] ** 2).sum() / whole[_WEIGHT]
    for tried in range(len(columns)):
        if tried >= rules.columns_tried and any_varied:
            break
        other = tried + int(rng.random() * (len(columns) - tried))
        column = columns[other]
        columns[other] = columns[tried]
        columns[tried] = column
        low = _BINS
        high = 0
        for cell in inside:
            place = bins[column, cell]
            low = min(low, place)
            high = max(high, place)
            for entry in range(len(whole)):
                by_bin[place, entry] += totals[cell, entry]
        any_varied |= low < high
        score, cut = _best_cut(by_bin[low : high + 1], whole, rules)
        by_bin[low : high + 1] = 0.0
        if score > best_score:
            best_column = column
            best_cut = low + cut
            best_score = score
    return best_column, best_cut


@compiled
def _best_cut(by_bin: FloatArray, whole: FloatArray, rules: Rules) -> tuple[float, int]:
    """The cut with the largest Σ over sides and outputs of (Σwy)² / Σw, so the least squared
    error. For a binary outcome that is Gini's rule. It lies midway between two bins in use."""
    below = np.zeros(len(whole))
    best_score = -1.0
    best_cut = 0
    previous = -1
    added = 0
    for place in range(len(by_bin)):
        if by_bin[place, _RECORDS] == 0:
            continue
        if previous >= 0:
            cut = (previous + place) // 2
            while added <= cut:
                for entry in range(len(whole)):
                    below[entry] += by_bin[added, entry]
                added += 1
            if _both_sides_suffice(below, whole, rules):
                lower = 0.0
                upper = 0.0
                for entry in range(_SUMS, len(whole)):
                    lower += below[entry] ** 2
                    upper += (whole[entry] - below[entry]) ** 2
                score = lower / below[_WEIGHT] + upper / (whole[_WEIGHT] - below[_WEIGHT])
                if score > best_score:
                    best_score = score
                    best_cut = cut
        previous = place
    return best_score, best_cut


@compiled
def _both_sides_suffice(below: FloatArray, whole: FloatArray, rules: Rules) -> bool:
    for sample in (_RECORDS, _VALUING_RECORDS):
        smaller = min(below[sample], whole[sample] - below[sample])
        if smaller < max(rules.min_leaf, rules.min_share * whole[sample]):
            return False
    return True


@compiled
def _total(totals: FloatArray, cells: IntArray) -> FloatArray:
    total = np.zeros(totals.shape[1])
    for cell in cells:
        for entry in range(len(total)):
            total[entry] += totals[cell, entry]
    return total


@compiled
def _partition(cells: IntArray, bins: IntArray, cut: int) -> int:
    """Move the cells at or below a cut to the front, and count them."""
    count = 0
    for place in range(len(cells)):
        cell = cells[place]
        if bins[cell] <= cut:
            cells[place] = cells[count]
            cells[count] = cell
            count += 1
    return count
