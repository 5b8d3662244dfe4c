"""One table's rows by patient, and picking one value a patient from them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray, FloatArray, IntArray
from fedsim.tables.table import Table


class Cells(NamedTuple):
    """A column as a `Table` holds it."""

    values: pd.Series
    codes: pd.Series | None = None
    blanked: pd.Series | None = None

    @classmethod
    def of(cls, table: Table, name: str) -> "Cells":
        return cls(table.frame[name], table.codes.get(name), table.blanked.get(name))

    def take(self, places: IntArray) -> "Cells":
        """A place of −1 gives a blank."""

        def taken(column: pd.Series) -> pd.Series:
            is_plain = isinstance(column.dtype, np.dtype)
            cells = column.to_numpy() if is_plain else column.array
            return pd.Series(pd.api.extensions.take(cells, places, allow_fill=True), copy=False)

        codes = None if self.codes is None else taken(self.codes)
        blanked = None
        if self.blanked is not None:
            blanked = pd.Series(np.append(self.blanked.to_numpy(bool), False)[places])
        return Cells(taken(self.values), codes, blanked)


def as_table(columns: dict[str, Cells], rows: int, like: Table) -> Table:
    frame = pd.DataFrame({x: cells.values for x, cells in columns.items()}, range(rows), copy=False)
    return replace(
        like,
        frame=frame,
        codes={name: x.codes for name, x in columns.items() if x.codes is not None},
        blanked={name: x.blanked for name, x in columns.items() if x.blanked is not None},
    )


@dataclass(frozen=True, eq=False)
class PatientRows:
    """Some rows of a table. Their `times` are on follow-up's scale, or if `are_dates` days from
    1970. Arrays of values have one for each of these rows."""

    places: IntArray  # in the table
    patient: IntArray
    patients: int
    times: FloatArray | None = None
    are_dates: bool = False

    def take(self, kept: BoolArray) -> "PatientRows":
        if kept.all():
            return self
        times = None if self.times is None else self.times[kept]
        return replace(self, places=self.places[kept], patient=self.patient[kept], times=times)

    def counts(self) -> IntArray:
        return np.bincount(self.patient, minlength=self.patients)

    def lowest(self, values: FloatArray) -> FloatArray:
        """By patient; NaN for one without any."""
        found = np.full(self.patients, np.nan)
        np.fmin.at(found, self.patient, values)
        return found

    def highest(self, values: FloatArray) -> FloatArray:
        found = np.full(self.patients, np.nan)
        np.fmax.at(found, self.patient, values)
        return found

    def mean(self, values: FloatArray) -> FloatArray:
        """Of values without a blank. It is taken about the lowest, so equal ones stay exact."""
        lowest = self.lowest(values)
        above = np.bincount(self.patient, values - lowest[self.patient], self.patients)
        return lowest + above / np.maximum(self.counts(), 1)

    def varies(self, values: FloatArray) -> BoolArray:
        """By patient, blanks aside."""
        return self.lowest(values) < self.highest(values)

    def are_at_end(self, last: bool) -> BoolArray:
        """Each patient's earliest rows, or latest. Rows without a time are all tied."""
        if self.times is None:
            return np.ones(len(self.places), dtype=bool)
        end = self.highest(self.times) if last else self.lowest(self.times)
        return (self.times == end[self.patient]) | np.isnan(end)[self.patient]

    def one_each(self) -> IntArray:
        """The place of some row of each patient, or −1."""
        found = np.full(self.patients, -1)
        found[self.patient] = self.places
        return found
