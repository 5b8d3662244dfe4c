"""Spreadsheets: which sheet holds the table, and its wanted columns."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, BinaryIO

import pandas as pd

from fedsim.errors import InputError
from fedsim.tables.decimals import normalize_decimals
from fedsim.tables.labels import fold, tidy
from fedsim.tables.source import Source
from fedsim.tables.table import (
    HEADER_SEARCH,
    FileOptions,
    Table,
    down_to_header,
    find_header,
    places_of,
)
from fedsim.tables.workbook_parts import (
    DAYS_FROM_1900_TO_1904,
    columns_with_bare_formulas,
    counts_from_1904,
)

ENDINGS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def read(source: Source, columns: Sequence[str], options: FileOptions) -> Table:
    from python_calamine import CalamineWorkbook

    with source.seekable() as stream, CalamineWorkbook.from_filelike(stream) as book:
        sheet = _choose_sheet(book, columns, options)
        header = find_header(_top(sheet, columns, options), columns)
        rows = islice(_rows(sheet), header.row, None)
        headers = next(rows)
        places = places_of(columns, headers)
        cells: dict[str, list[Any]] = {name: [] for name in places}
        for row in rows:
            if any(map(tidy, row)):
                for name, place in places.items():
                    cells[name].append(row[place])
        blank = {
            name: place + _first_column(sheet)
            for name, place in places.items()
            if "" in cells[name]
        }
        if columns and blank and not options.row_by_row:
            _require_values(stream, sheet, blank, header.row)
        shift = DAYS_FROM_1900_TO_1904 * counts_from_1904(stream)
    frame = pd.DataFrame({name: _column(cells.pop(name)) for name in places})
    frame = normalize_decimals(frame, options.decimal, usual=None)
    return Table(frame, tuple(map(tidy, headers)), serial_shift=shift)


def _first_column(sheet: Any) -> int:
    """Rows are given from the top of the sheet, but cells from its first filled column."""
    return int(sheet.start[1])


def _require_values(stream: BinaryIO, sheet: Any, blank: Mapping[str, int], header: int) -> None:
    """Refuse blanks that a person who looks at the sheet would not see as such."""
    merged = [(top, end) for top, end in sheet.merged_cell_ranges or () if end[0] > top[0] > header]
    bare = columns_with_bare_formulas(stream, sheet.name)
    for name, place in blank.items():
        if any(top[1] <= place <= end[1] for top, end in merged):
            raise InputError(
                f"column '{name}' has merged cells, of which only the first row holds the value. "
                "Unmerge them, and fill in every row."
            )
        if place in bare:
            raise InputError(
                f"column '{name}' has formulas without a stored value. Open the workbook in a "
                "spreadsheet program, and save it again."
            )


def _choose_sheet(book: Any, columns: Sequence[str], options: FileOptions) -> Any:
    """The one that names the most wanted columns. A hidden one is read only if it is `chosen`.

    At most two sheets are in memory at a time.
    """
    from python_calamine import CalamineError, SheetVisibleEnum

    chosen = options.sheet
    names = [x.name for x in book.sheets_metadata if x.visible == SheetVisibleEnum.Visible]
    if chosen is not None:
        names = [name for name in book.sheet_names if fold(name) == fold(chosen)]
    if not names:
        raise InputError(
            f"it has no sheet '{chosen}'. Set `data.sheet` to one of {', '.join(book.sheet_names)}."
        )
    best = None
    most = -1
    rival = None
    unreadable = []
    for name in names:
        try:
            sheet = book.get_sheet_by_name(name)
        except CalamineError:
            unreadable.append(name)
            continue
        top = _top(sheet, columns, options)
        matches = find_header(top, columns).matches if top else -1
        if matches > most:
            best = sheet
            most = matches
            rival = None
        elif matches == most > 0:
            rival = rival or name
    if unreadable and (best is None or (columns and not most)):
        raise InputError(
            f"sheet '{unreadable[0]}' is damaged, or has a cell far outside its table. Copy the "
            "table to a new sheet."
        )
    if best is None:
        raise InputError("it is empty. Give a table with a header and rows.")
    if rival:
        raise InputError(
            f"sheets '{best.name}' and '{rival}' both fit the study. Set `data.sheet`."
        )
    return best


def _top(sheet: Any, columns: Sequence[str], options: FileOptions) -> Sequence[list[Any]]:
    """The rows among which the header is sought."""
    rows = list(islice(_rows(sheet), HEADER_SEARCH))
    return down_to_header(rows, columns) if options.row_by_row else rows


def _rows(sheet: Any) -> Iterator[list[Any]]:
    """Whole numbers are given as such, so that a header or a site 7 is not "7.0"."""
    if sheet.height:
        for row in sheet.iter_rows():
            yield [
                int(x) if isinstance(x, float) and abs(x) < 1e15 and x == int(x) else x for x in row
            ]


def _column(cells: list[Any]) -> pd.Series:
    if all(type(cell) in (int, float) or cell == "" for cell in cells):
        return pd.Series([None if cell == "" else cell for cell in cells], dtype=float)
    return pd.Series(cells, dtype=object)
