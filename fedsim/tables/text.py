"""Delimited text, read a block at a time so that only the wanted columns are ever kept."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple, TextIO

import pandas as pd

from fedsim.errors import InputError
from fedsim.tables import encodings
from fedsim.tables.decimals import normalize_decimals
from fedsim.tables.heading import SPACES, Heading, find_heading, split_cells
from fedsim.tables.labels import tidy
from fedsim.tables.lines import decoded_lines, first_heading, rows_of
from fedsim.tables.pieces import Pieces
from fedsim.tables.source import (
    LONGEST_LINE,
    Source,
    bounded_lines,
    require_bytes,
    require_extent,
)
from fedsim.tables.table import HEADER_SEARCH, FileOptions, OneSite, Table, places_of

_BLOCK = 2**20  # characters
_ROWS_AT_ONCE = 2**14
_ASSUMED_NOTE = f"{encodings.ASSUMED_NOTE}. A run with `privacy.epsilon` needs it set in any case"
_HEADER_NOTE = (
    "its header spans lines, so a run with `privacy.epsilon` could not read its rows. Before one, "
    "put the header on one line"
)


class _Block(NamedTuple):
    """A block of rows holds its kept columns as Arrow arrays of text, and the row and column of
    each cell that spans lines."""

    columns: list[Any]
    spanning: Sequence[tuple[int, int]] = ()


def read(
    source: Source, columns: Sequence[str], options: FileOptions, site: OneSite | None
) -> Table:
    """Read the wanted columns of a text file.

    In an ordinary run `options.encoding` is for the files that are not UTF-8, since sites may
    differ.
    """
    reader = _read_line_by_line if options.row_by_row else _read_in_any_encoding
    limit = csv.field_size_limit(LONGEST_LINE)
    try:
        return reader(source, columns, options, site)
    finally:
        csv.field_size_limit(limit)


def _read_line_by_line(
    source: Source, columns: Sequence[str], options: FileOptions, site: OneSite | None
) -> Table:
    with closing(decoded_lines(source, options.encoding)) as lines:
        top = list(islice(lines, HEADER_SEARCH))
        heading = first_heading(top, columns)
        places = places_of(columns, heading.names)
        rows = rows_of(chain(top[heading.lines :], lines), heading)
        blocks = _in_blocks(rows, list(places.values()))
        return _gather(blocks, source, heading, places, options.decimal, site)


def _in_blocks(rows: Iterator[list[str]], kept: list[int]) -> Iterator[_Block]:
    import pyarrow as pa

    while cells := [row[index] for row in islice(rows, _ROWS_AT_ONCE) for index in kept]:
        width = len(kept)
        yield _Block([pa.array(cells[start::width], pa.string()) for start in range(width)])


def _read_in_any_encoding(
    source: Source, columns: Sequence[str], options: FileOptions, site: OneSite | None
) -> Table:
    with source.stream() as stream:
        evident = encodings.evident_encoding(stream.read(2000))
    fallback = encodings.python_name(options.encoding or encodings.ASSUMED)
    for encoding in [evident] if evident else ["utf-8", fallback]:
        text = io.TextIOWrapper(source.stream(), encoding, encodings.MARK_UNDECODED)
        with text, suppress(UnicodeError):
            table = _read_decoded(text, source, columns, options.decimal, site)
            if encoding == fallback and not options.encoding:
                return replace(table, notes=(*table.notes, _ASSUMED_NOTE))
            return table
    raise encodings.not_encoded_as(evident or fallback)


def _read_decoded(
    text: TextIO, source: Source, columns: Sequence[str], decimal: str | None, site: OneSite | None
) -> Table:
    """Read an open text, or raise `UnicodeError` if something that is wanted does not decode."""
    top = list(islice(bounded_lines(text), 2 * HEADER_SEARCH))
    heading = find_heading(top, columns)
    places = places_of(columns, heading.names)
    header = "".join(heading.names)
    may_be_misread = len(places) < len(set(columns)) or not columns
    if may_be_misread and text.encoding == "utf-8" and encodings.UNDECODED in header:
        raise UnicodeError
    blocks = _blocks(text, top[heading.lines :], heading, list(places.values()))
    table = _gather(blocks, source, heading, places, decimal, site)
    return replace(table, notes=(_HEADER_NOTE,)) if "\n" in header else table


def _gather(
    blocks: Iterable[_Block],
    source: Source,
    heading: Heading,
    places: dict[str, int],
    decimal: str | None,
    site: OneSite | None,
) -> Table:
    """Join blocks of rows into a table. With a `site`, only its rows are kept."""
    require_extent(source.lines - heading.lines, len(places))
    headers = tuple(map(tidy, heading.names))
    pieces = {name: Pieces(decimal) for name in places}
    spanning: list[tuple[int, str]] = []
    rows = 0
    rows_kept = 0
    for block in blocks if places else ():
        cells = dict(zip(places, block.columns, strict=True))
        size = len(block.columns[0])
        rows += size
        require_extent(rows, len(places))
        kept = (
            site.rows(cells[site.column].to_pandas()) if site and site.applies_to(cells) else None
        )
        for name, column in cells.items():
            pieces[name].add(column, kept)
        counted = range(1, size + 1) if kept is None else kept.cumsum()
        spanning += [
            (rows_kept + counted[row] - 1, headers[column])
            for row, column in block.spanning
            if kept is None or kept[row]
        ]
        rows_kept += size if kept is None else int(kept.sum())
    seen = {name: each.evidence for name, each in pieces.items()}
    usual = "," if heading.separator == ";" else "."
    frame = pd.DataFrame({name: pieces.pop(name).joined() for name in places}, copy=False)
    return Table(
        normalize_decimals(frame, decimal, usual, seen),
        headers,
        spanning=pd.Series([name for _, name in spanning], [row for row, _ in spanning]),
    )


def _blocks(text: TextIO, first: list[str], heading: Heading, kept: list[int]) -> Iterator[_Block]:
    """Yield each block of rows, or raise `UnicodeError` at a kept cell that does not decode."""
    import pyarrow.compute as pc

    block = "".join(first)
    line = heading.lines
    size = 0
    while block := (block + text.read(_BLOCK) + next(bounded_lines(text), "")).rstrip("\x1a"):
        size += len(block)
        require_bytes(size)
        if (columns := _read_regular(block, heading, kept)) is not None:
            found, lines = _Block(columns), block.count("\n")
        else:
            found, lines = _read_irregular(block, bounded_lines(text), heading, kept, line)
        if any(pc.any(pc.match_substring(x, encodings.UNDECODED)).as_py() for x in found.columns):
            raise UnicodeError
        yield found
        block = ""
        line = line + lines


def _read_regular(block: str, heading: Heading, kept: list[int]) -> list[Any] | None:
    """Read with pyarrow; or None where rows, blanks or quotation marks need a closer look."""
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv as arrow

    separator = re.escape(heading.separator)
    edge = rf"[^\n{separator}]"
    if '"' in block and '"' in re.sub(rf'(?<!{edge})"(?:[^"\n]++|"")*+"(?!{edge})', "", block):
        return None  # a mark that does not simply enclose a cell
    if re.search(rf'\n(?:[^\S\n]|["{separator}])++(?:\n|$)', "\n" + block):
        return None  # a row of empty cells
    padded = heading.separator == SPACES and re.search(r"  |^ | $", block, re.MULTILINE)
    if padded or not heading.separator.isascii():
        return None
    names = [str(index) for index in range(len(heading.names))]
    raw = block.encode()
    chosen = {names[index]: pa.string() for index in kept}
    try:
        table = arrow.read_csv(
            pa.BufferReader(raw),
            arrow.ReadOptions(column_names=names, use_threads=False, block_size=len(raw) + 1),
            arrow.ParseOptions(delimiter=heading.separator),
            arrow.ConvertOptions(include_columns=list(chosen), column_types=chosen),
        )
    except pa.ArrowInvalid:
        return None
    columns = [table.column(names[index]).combine_chunks() for index in kept]
    header_again = pc.equal(pc.utf8_ltrim_whitespace(columns[0]), heading.names[kept[0]])
    return None if pc.any(header_again).as_py() else columns


def _read_irregular(
    block: str, later: Iterator[str], heading: Heading, kept: list[int], above: int
) -> tuple[_Block, int]:
    """Skip empty rows and repeated headers. A row of another width may have shifted: refuse it.

    Also gives the number of lines read, since a quoted cell may run on into `later` ones.
    """
    import pyarrow as pa

    width = len(heading.names)
    rows: list[list[str]] = []
    spanning = []
    line = 0
    for line, row in _records(list(io.StringIO(block)), later, heading, kept):
        joined = "".join(row)
        if not joined.strip():
            continue
        if len(row) < width or "".join(row[width:]).strip():
            raise InputError(
                f"line {above + line} has {len(row)} cells where the header has {width}. "
                "Remove notes and totals, and quote cells that hold the separator."
            )
        if row[:width] != heading.names:
            if "\n" in joined:
                spanning += [(len(rows), index) for index in range(width) if "\n" in row[index]]
            rows.append([row[index] for index in kept])
    columns = [pa.array([row[i] for row in rows], pa.string()) for i in range(len(kept))]
    return _Block(columns, spanning), line


def _records(
    lines: list[str], later: Iterator[str], heading: Heading, kept: list[int]
) -> Iterator[tuple[int, list[str]]]:
    """Each row with its last line's number. A stray mark in an unused column is let pass."""

    def remembered() -> Iterator[str]:
        for line in later:
            lines.append(line)
            yield line

    done = 0
    wanted = len(lines)
    while done < wanted:
        reader = split_cells(chain(lines[done:], remembered()), heading.separator, strict=True)
        start = done
        try:
            while done < wanted:
                row = next(reader)
                done = start + reader.line_num
                yield done, row
        except csv.Error:
            row = lines[done].rstrip("\n").split(heading.separator)
            if len(row) != len(heading.names) or any('"' in row[index] for index in kept):
                raise InputError(
                    "its quotation marks do not pair up. Export it again as CSV."
                ) from None
            done = done + 1
            wanted = len(lines)
            yield done, row
