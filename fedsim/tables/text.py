"""Delimited text, read a block at a time so that only the wanted columns are ever kept."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any, TextIO

import pandas as pd

from fedsim.errors import InputError
from fedsim.tables import encodings
from fedsim.tables.decimals import normalize_decimals
from fedsim.tables.heading import SPACES, Heading, find_heading, split_cells
from fedsim.tables.labels import tidy
from fedsim.tables.pieces import Pieces
from fedsim.tables.source import Source, require_bytes, require_extent
from fedsim.tables.table import HEADER_SEARCH, FileOptions, OneSite, Table, places_of

_BLOCK = 2**20  # characters
_LONGEST_LINE = 2**26


def read(
    source: Source, columns: Sequence[str], options: FileOptions, site: OneSite | None
) -> Table:
    """`options.encoding` is for the files that are not UTF-8, since sites may differ."""
    with source.stream() as stream:
        head = stream.read(2000)
    evident = encodings.evident_encoding(
        re.split(rb"[\r\n]", head)[0] if options.row_by_row else head
    )
    fallback = encodings.python_name(options.encoding or encodings.ASSUMED)
    limit = csv.field_size_limit(_LONGEST_LINE)
    try:
        if options.row_by_row:
            with _line_by_line(source, evident, fallback) as text:
                table = _read_decoded(text, source, columns, options, site)
            assert table is not None
            return table
        for encoding in [evident] if evident else ["utf-8", fallback]:
            with io.TextIOWrapper(source.stream(), encoding, encodings.MARK_UNDECODED) as text:
                table = _read_decoded(text, source, columns, options, site)
            if table is not None:
                assumed = encoding == fallback and not options.encoding
                return replace(table, notes=(encodings.ASSUMED_NOTE,) * assumed)
    finally:
        csv.field_size_limit(limit)
    raise encodings.not_encoded_as(evident or fallback)


def _line_by_line(source: Source, evident: str | None, fallback: str) -> TextIO:
    if evident in (None, "utf-8-sig"):
        lines = io.BufferedReader(encodings.LineByLine(source.stream(), fallback))
        return io.TextIOWrapper(lines, "utf-8-sig")
    return io.TextIOWrapper(source.stream(), evident, errors="replace")


def _read_decoded(
    text: TextIO, source: Source, columns: Sequence[str], options: FileOptions, site: OneSite | None
) -> Table | None:
    """None if something that is wanted does not decode."""
    import pyarrow.compute as pc

    decimal = options.decimal
    must_decode = not options.row_by_row
    top = list(islice(_lines(text), 2 * HEADER_SEARCH))
    heading = find_heading(top, columns, options.row_by_row)
    places = places_of(columns, heading.names)
    may_be_misread = len(places) < len(set(columns)) or not columns
    if (
        must_decode
        and may_be_misread
        and text.encoding == "utf-8"
        and encodings.UNDECODED in "".join(heading.names)
    ):
        return None
    require_extent(source.lines - heading.lines, len(places))
    pieces = {name: Pieces(decimal) for name in places}
    rows = 0
    blocks = _blocks(text, top[heading.lines :], heading, list(places.values())) if places else ()
    for block in blocks:
        cells = dict(zip(places, block, strict=True))
        if must_decode and any(
            pc.any(pc.match_substring(x, encodings.UNDECODED)).as_py() for x in block
        ):
            return None
        rows += len(block[0])
        require_extent(rows, len(places))
        kept = (
            site.rows(cells[site.column].to_pandas()) if site and site.applies_to(cells) else None
        )
        for name, column in cells.items():
            pieces[name].add(column, kept)
    seen = {name: each.evidence for name, each in pieces.items()}
    usual = "," if heading.separator == ";" else "."
    frame = pd.DataFrame({name: pieces.pop(name).joined() for name in places}, copy=False)
    return Table(normalize_decimals(frame, decimal, usual, seen), tuple(map(tidy, heading.names)))


def _lines(text: TextIO) -> Iterator[str]:
    while line := text.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise InputError(
                f"it has a line of over {_LONGEST_LINE >> 20} MB. Check that it is a table, with "
                "one row a line."
            )
        yield line


def _blocks(
    text: TextIO, first: list[str], heading: Heading, kept: list[int]
) -> Iterator[list[Any]]:
    """The kept columns of each block of rows, as Arrow arrays of text."""
    block = "".join(first)
    line = heading.lines
    size = 0
    while block := (block + text.read(_BLOCK) + next(_lines(text), "")).rstrip("\x1a"):
        size += len(block)
        require_bytes(size)
        columns = _read_regular(block, heading, kept)
        lines = block.count("\n")
        if columns is None:
            columns, lines = _read_irregular(block, _lines(text), heading, kept, line)
        yield columns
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
) -> tuple[list[Any], int]:
    """Skip empty rows and repeated headers. A row of another width may have shifted: refuse it,
    or in a private run give it blank, so that it is counted among the unusable ones.

    Also gives the number of lines read, since a quoted cell may run on into `later` ones.
    """
    import pyarrow as pa

    width = len(heading.names)
    rows = []
    line = 0
    for line, row in _records(list(io.StringIO(block)), later, heading, kept):
        if not "".join(row).strip():
            continue
        if heading.row_by_row and heading.may_omit_row_names and len(row) == width + 1 and row[-1]:
            row = row[1:]
        if len(row) < width or "".join(row[width:]).strip():
            if not heading.row_by_row:
                raise InputError(
                    f"line {above + line} has {len(row)} cells where the header has {width}. "
                    "Remove notes and totals, and quote cells that hold the separator."
                )
            row = [""] * width
        if row[:width] != heading.names:
            rows.append([row[index] for index in kept])
    return [pa.array([row[i] for row in rows], pa.string()) for i in range(len(kept))], line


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
            is_lost = len(row) != len(heading.names) or any('"' in row[index] for index in kept)
            if is_lost and not heading.row_by_row:
                raise InputError(
                    "its quotation marks do not pair up. Export it again as CSV."
                ) from None
            done = done + 1
            wanted = len(lines)
            yield done, row
