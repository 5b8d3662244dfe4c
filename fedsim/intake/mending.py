"""A site's table in the study's terms: renamed, with codes blanked, recoded and rescaled."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray
from fedsim.intake.instructions import Mending
from fedsim.intake.records import Remarks
from fedsim.study import remedies
from fedsim.tables.labels import BLANKS, as_number, fold, label
from fedsim.tables.table import Table
from fedsim.tables.values import finite_numbers, parse_values

FACTOR_ERROR = 2e-5
"""The relative error of a factor that is given to five figures."""


def mend(table: Table, names: Collection[str], mending: Mending, remarks: Remarks) -> Table:
    """`blanked` then also marks the cells that held the study's missing codes."""
    changes = (mending.columns, mending.missing, mending.recode, mending.multiply)
    if not any(changes) and set(table.frame.columns) <= set(names):
        return table
    own = {name: mending.columns.get(name, name) for name in names}
    frame, codes, blanked = (
        {name: source[own[name]] for name in names if own[name] in source}
        for source in (table.frame, table.codes, table.blanked)
    )
    for name in frame:
        if name in mending.missing:
            found = holding(mending.missing[name], frame[name], codes.get(name))
            blanked[name] = blanked.get(name, False) | pd.Series(found, frame[name].index)
            frame[name] = frame[name].mask(found)
            if name in codes:
                codes[name] = codes[name].mask(found)
        if name in mending.recode:
            frame[name] = _recoded(frame[name], codes.pop(name, None), mending.recode[name])
        if name in mending.multiply:
            values = parse_values(codes.pop(name, frame[name]))
            if values.is_numeric:
                numbers = _multiplied(values.numbers, mending.multiply[name])
                frame[name] = pd.Series(numbers, frame[name].index)
            else:
                remarks.problems.append(
                    f"column '{name}' holds words, so it cannot be multiplied. Recode them, or if "
                    f"they stand for blanks, {remedies.missing_codes(name, ['WORD'])}."
                )
    mended = pd.DataFrame(frame, index=table.frame.index, copy=False)
    return replace(table, frame=mended, codes=codes, blanked=blanked)


def with_flags_filled(
    table: Table, names: Collection[str], mending: Mending, remarks: Remarks
) -> Table:
    """In CDISC's standard, a column whose name ends in FL may hold Y for yes and nothing for no."""
    filled = {}
    for name in names:
        if name not in table.frame or not mending.columns.get(name, name).endswith("FL"):
            continue
        is_yes, is_blank = (holding([value], table.frame[name], None) for value in ("Y", ""))
        if is_yes.any() and is_blank.any() and (is_yes | is_blank).all():
            filled[name] = np.where(is_yes, "Y", "N")
            remarks.notes.append(f"column '{name}' holds only Y and blanks, so a blank counts as N")
    return replace(table, frame=table.frame.assign(**filled)) if filled else table


def _as_label(value: object) -> str:
    return "" if fold(value) in BLANKS else label(value)


def holding(wanted: Collection[str], column: pd.Series, codes: pd.Series | None) -> BoolArray:
    """The cells with any of some values, which may be given by label or by code."""
    labels = set(map(_as_label, wanted))
    found = column.isna().to_numpy() & ("" in labels)
    for cells in (column,) if codes is None else (column, codes):
        if cells.dtype.kind in "iuf":
            numbers = [number for number in map(as_number, labels) if number is not None]
            found |= np.isin(finite_numbers(cells), numbers)
        else:
            places, distinct = pd.factorize(cells)
            spelt = (fold(value).removesuffix(" 00:00:00") for value in distinct)
            found |= np.array([*(_as_label(value) in labels for value in spelt), False])[places]
    return found


def selected(table: Table, where: Mapping[str, Collection[str]]) -> BoolArray:
    """The rows that have one of the given values in each of some columns."""
    rows = np.ones(len(table.frame), dtype=bool)
    for name, values in where.items():
        rows &= holding(values, table.frame[name], table.codes.get(name))
    return rows


def _recoded(column: pd.Series, codes: pd.Series | None, changes: Mapping[str, str]) -> pd.Series:
    """All at once, so that values can be swapped. A value that is not listed stays."""
    by_code = codes is not None and all(as_number(fold(old)) is not None for old in changes)
    result = np.asarray(codes if by_code else column, dtype=object).copy()
    for old, new in changes.items():
        result[holding([old], column, codes)] = new
    return pd.Series(result, column.index, object)


def _multiplied(numbers: np.ndarray, factor: float) -> np.ndarray:
    """A factor such as 0.032854 is itself rounded, and must not push 6 months past a grid point.

    So where all products are, to that error, numbers of at most three decimals, they become those.
    """
    product = numbers * factor
    for decimals in range(4):
        rounded = np.round(product, decimals)
        error = np.abs(product - rounded)
        if not (error > np.minimum(FACTOR_ERROR * np.abs(product), 0.05 / 10**decimals)).any():
            return rounded
    return product
