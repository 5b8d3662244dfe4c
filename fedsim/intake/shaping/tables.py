"""Opening a site's tables: each is mended and filtered, and its rows are given to their
patients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray, FloatArray, IntArray
from fedsim.errors import InputError, suggestion
from fedsim.intake import records as fates
from fedsim.intake.checks.line_breaks import check_line_breaks
from fedsim.intake.instructions import Mending, Reading
from fedsim.intake.loaders import Loader
from fedsim.intake.mending import mend, selected
from fedsim.intake.records import Remarks, RowFlow
from fedsim.intake.shaping.identifiers import number_patients
from fedsim.intake.shaping.rows import PatientRows
from fedsim.study import remedies
from fedsim.tables.dates import are_serials, as_dates
from fedsim.tables.table import Table, plausible_headers
from fedsim.tables.values import parse_values


class AbsentError(InputError):
    """A site lacks a column or a table. It may be able to do without."""


class OpenTable(NamedTuple):
    """`name` is None for the main one."""

    name: str | None
    table: Table
    rows: PatientRows
    date_format: str | None

    @property
    def section(self) -> str:
        return "[data]" if self.name is None else f"[data.tables.{self.name}]"

    def about(self, column: str) -> str:
        return f"column '{column}'" + (f" of the table '{self.name}'" if self.name else "")


@dataclass
class SiteTables:
    """Open the main table first, since it says who the patients are."""

    site: str
    loader: Loader
    reading: Reading
    mending: Mending
    min_cell: int
    remarks: Remarks = field(default_factory=Remarks)
    flow: RowFlow = field(default_factory=RowFlow)
    _patients: pd.Index = field(init=False)  # the main table's identifiers
    _of_patient: IntArray = field(init=False)  # each patient's place among those, or −1

    def load(self, columns: Sequence[str], name: str | None = None) -> Table:
        names = list(dict.fromkeys(columns))
        own = list(dict.fromkeys(self.mending.columns.get(each, each) for each in names))
        table = self.loader.load(own, self.reading.dataset, name)
        if table is None:
            raise AbsentError(f"it has no table '{name}'. Add it to `data.tables.{name}.files`.")
        self.remarks.notes += table.notes
        if name is None:  # a private run reads no further table
            self.remarks.notes += check_line_breaks(table, self.min_cell)
        return mend(table, names, self.mending, self.remarks)

    def open_main(self, columns: Sequence[str]) -> OpenTable:
        reading = self.reading
        where = self.mending.where
        table = self.load([*columns, *where, *filter(None, [reading.row_time])])
        everyone = np.arange(len(table.frame))
        main = OpenTable(None, table, PatientRows(everyone, everyone, 0), self.mending.date_format)
        is_long = reading.row_time is not None
        if self.site in reading.only_in_target:  # whose table may be a simpler one
            where = self._as_far_as_present(where, table)
            is_long = reading.row_time in table.frame
        self.require(main, [*where, *[str(reading.identifier), str(reading.row_time)] * is_long])
        is_matched = (is_long or bool(reading.tables)) and reading.identifier in table.frame
        patients = number_patients(table.frame[reading.identifier]) if is_matched else None
        kept = self._selected(main, where)
        whose = everyone if patients is None else patients.codes
        self._lose(fates.NOT_SELECTED, whose, ~kept)
        if is_long:
            self._lose(fates.NO_IDENTIFIER, whose, kept & (whose < 0))
            kept &= whose >= 0
        places = np.flatnonzero(kept)
        if patients is None or not is_long:
            self._patients = pd.Index([]) if patients is None else patients.names
            self._of_patient = whose[places]
            return main._replace(rows=PatientRows(places, np.arange(len(places)), len(places)))
        patient, self._of_patient = pd.factorize(whose[places])
        self._patients = patients.names
        rows = self._timed(
            main, PatientRows(places, patient, len(self._of_patient)), reading.row_time
        )
        assert rows.times is not None
        untimed = np.isnan(rows.times) & ~np.isnan(rows.lowest(rows.times))[rows.patient]
        self._lose(fates.NO_ROW_TIME, rows.patient, untimed)
        rows = rows.take(~untimed)
        self._lose(fates.FURTHER_ROWS, rows.patient, rows.one_each()[rows.patient] != rows.places)
        return main._replace(rows=rows)

    def open_further(self, name: str, columns: Sequence[str]) -> OpenTable:
        settings = self.reading.tables[name]
        needed = [settings.identifier, *settings.where, *filter(None, [settings.row_time])]
        table = self.load([*needed, *columns], name)
        form = settings.date_format or self.mending.date_format
        nobody = np.zeros(0, dtype=np.int64)
        further = OpenTable(name, table, PatientRows(nobody, nobody, 0), form)
        self.require(further, needed)
        own = number_patients(table.frame[settings.identifier])
        kept = self._selected(further, settings.where)
        patient = self._patient_of_name()[own.among(self._patients)]
        if len(patient) and (patient < 0).all() and len(self._of_patient):
            raise InputError(
                f"no value of {further.about(settings.identifier)} is in column "
                f"'{self.reading.identifier}' of its main table. Check that both hold the same "
                "identifier."
            )
        places = np.flatnonzero(kept & (patient >= 0))
        rows = PatientRows(places, patient[places], len(self._of_patient))
        rows = self._timed(further, rows, settings.row_time)
        untimed = np.zeros(len(places), bool) if rows.times is None else np.isnan(rows.times)
        by_fate = {
            fates.NOT_SELECTED: own.codes[~kept],
            fates.UNMATCHED: own.codes[kept & (patient < 0)],
            fates.NO_ROW_TIME: rows.patient[untimed],
        }
        rows = rows.take(~untimed)
        for fate, whose in (by_fate | {fates.MATCHED: rows.patient}).items():
            self.flow.further[fates.of_table(name), fate] = whose
        return further._replace(rows=rows)

    def require(self, source: OpenTable, columns: Sequence[str]) -> None:
        for name in (name for name in columns if name not in source.table.frame):
            own = self.mending.columns.get(name, name)
            hint = suggestion(own, plausible_headers(source.table))
            remedy = remedies.renaming(self.site, name)
            raise AbsentError(f"{source.about(own)} is missing.{hint} {remedy}")

    def times_in(self, source: OpenTable, name: str, cells: pd.Series) -> tuple[FloatArray, bool]:
        """A column of times as numbers, and whether they are dates."""
        values = parse_values(cells)
        has_start = len(self.reading.time) == 2
        if values.kind == "number" and not (has_start and are_serials(values.numbers)):
            return values.numbers, False
        try:
            return as_dates(cells, source.date_format, source.table.serial_shift), True
        except InputError as error:
            raise InputError(
                f"{source.about(name)} must hold numbers or dates, but its cells {error} If some "
                f"stand for blanks, {remedies.missing_codes(name, ['WORD'])}."
            ) from None

    def _patient_of_name(self) -> IntArray:
        """For each of the main table's identifiers, and last for none, its patient or −1."""
        named = self._of_patient >= 0
        found = np.full(len(self._patients) + 1, -1)
        found[self._of_patient[named]] = np.flatnonzero(named)
        if not named.all():
            self.remarks.cautions.append(
                f"some patients have a blank in column '{self.reading.identifier}', so no row of a "
                "further table can be theirs"
            )
        return found

    def _timed(self, source: OpenTable, rows: PatientRows, row_time: str | None) -> PatientRows:
        if row_time is None:
            return rows
        times, are_dates = self.times_in(source, row_time, source.table.frame[row_time])
        return replace(rows, times=times[rows.places], are_dates=are_dates)

    def _selected(self, source: OpenTable, where: Mapping[str, tuple[str, ...]]) -> BoolArray:
        kept = selected(source.table, where)
        if len(kept) and not kept.any():
            wanted = " and ".join(f"'{' or '.join(x)}' in '{name}'" for name, x in where.items())
            self.remarks.cautions.append(
                f"no row has {wanted}. Check `where` under {source.section}"
            )
        return kept

    def _as_far_as_present(
        self, where: Mapping[str, tuple[str, ...]], table: Table
    ) -> dict[str, tuple[str, ...]]:
        for name in (name for name in where if name not in table.frame):
            self.remarks.cautions.append(
                f"it has no column '{name}', so `data.where` could not select its rows by that. If "
                f"all belong to the target, {remedies.unfiltered(self.site)}"
            )
        return {name: values for name, values in where.items() if name in table.frame}

    def _lose(self, reason: str, whose: IntArray, rows: BoolArray) -> None:
        if rows.any():
            self.flow.main[reason] = whose[rows]
