"""One value a patient, from the several rows of a table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import FloatArray
from estimators.cohort import TIME_TOLERANCE
from fedsim.errors import InputError
from fedsim.intake import records as fates
from fedsim.intake.instructions import Derivation
from fedsim.intake.shaping.rows import Cells, PatientRows
from fedsim.intake.shaping.tables import OpenTable, SiteTables
from fedsim.study import remedies
from fedsim.tables.values import MOST_CODES, Values, parse_values

# Of the patients. Where so many repeat a column on several rows and none changes it, it is no
# measurement of the row's time, but a fact such as sex.
_REPEATING = 0.1


class Picked(NamedTuple):
    """A column with a cell for each patient, and the rows that it was `measured` at, if known."""

    cells: Cells
    measured: PatientRows | None = None


@dataclass(frozen=True)
class RowPicker:
    """`since_start` gives some rows' times on follow-up's scale."""

    tables: SiteTables
    since_start: Callable[[PatientRows], FloatArray]

    def at_end(self, source: OpenTable, column: str, last: bool) -> Picked:
        """From each patient's first row, or last. A column that nobody changes may be on any."""
        cells = Cells.of(source.table, column)
        rows = source.rows
        if rows.times is None:
            return Picked(cells.take(rows.places))
        values = parse_values(cells.values).numbers[rows.places]
        kept = ~np.isnan(values)
        if rows.varies(values).any():
            kept &= rows.are_at_end(last)
        elif _is_repeated(rows.take(kept)):
            return Picked(cells.take(rows.take(kept).one_each()))
        rows = rows.take(kept)
        if rows.varies(values[kept]).any():
            raise InputError(
                f"some patients have two rows with one time in '{self.tables.reading.row_time}' "
                f"that differ in column '{column}'. Select one kind of row with `data.where`."
            )
        rows = rows.take(rows.are_at_end(last=False))
        return Picked(cells.take(rows.one_each()), rows)

    def pick(self, name: str, source: OpenTable, cells: Cells, how: Derivation) -> Picked:
        """`cells` is the whole of the column that `how` names."""
        values = parse_values(cells.values)
        rows = source.rows.take(~values.blank[source.rows.places])
        if how.window:
            rows = self._within(name, rows, how.window)
        elif not rows.varies(values.numbers[rows.places]).any() and _is_repeated(rows):
            return Picked(cells.take(rows.one_each()))
        if how.pick in ("mean", "min", "max"):
            numbers = numbers_of(cells, values, source.about(how.column), how.column)
            combine = {"mean": rows.mean, "min": rows.lowest, "max": rows.highest}[how.pick]
            return Picked(Cells(pd.Series(combine(numbers[rows.places]))), rows)
        rows = rows.take(rows.are_at_end(last=how.pick != "first"))
        own = values.numbers[rows.places]
        if not rows.varies(own).any():
            return Picked(cells.take(rows.one_each()), rows)
        is_measurement = values.kind == "number" and values.levels(MOST_CODES) is None
        if rows.times is None or not is_measurement:
            when = " at one time" if rows.times is not None else ""
            raise InputError(
                f"some patients have several values{when} in {source.about(how.column)}. Under "
                f"{source.section} select rows with `where`, or order them with `row_time`; or "
                f'give `derive.{name}` a `pick` such as "max".'
            )
        self.tables.remarks.notes.append(
            f"for '{name}', values of one patient at one time were averaged"
        )
        return Picked(Cells(pd.Series(rows.mean(own))), rows)

    def _within(self, name: str, rows: PatientRows, window: tuple[float, float]) -> PatientRows:
        times = self.since_start(rows)
        slack = TIME_TOLERANCE * max(map(abs, window))
        inside = (times >= window[0] - slack) & (times <= window[1] + slack)
        self.tables.flow.further[fates.of_column(name), fates.OUTSIDE_WINDOW] = rows.patient[
            ~inside
        ]
        if len(inside) and not inside.any():
            self.tables.remarks.cautions.append(
                f"no value for '{name}' lies in its window. Check that `derive.{name}.window` and "
                "the table's `row_time` have one unit"
            )
        return rows.take(inside)


def _is_repeated(rows: PatientRows) -> bool:
    return rows.times is not None and rows.varies(rows.times).sum() > _REPEATING * rows.patients


def numbers_of(cells: Cells, values: Values, about: str, column: str) -> FloatArray:
    """A column with value labels gives its codes."""
    values = values if cells.codes is None else parse_values(cells.codes)
    if not values.is_numeric:
        raise InputError(
            f"{about} must hold numbers, but has words. If they stand for blanks, "
            f"{remedies.missing_codes(column, ['WORD'])}."
        )
    return values.numbers
