"""Delimited text: its encoding, its separator, and where its header is."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import islice
from typing import Any, NamedTuple

import pandas as pd

from fedsim.errors import InputError
from fedsim.tables.labels import fold

HEADER_SEARCH = 50  # lines
_HEADER_CHARACTERS = 1_000_000
_SEPARATORS = ",;\t|"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """Text, with a note if its encoding had to be assumed."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if not marked and head.count(0) > len(head) // 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if not marked:
        try:  # `encoding` is for the files that are not UTF-8, since sites may differ
            return raw.decode("utf-8"), []
        except UnicodeDecodeError:
            pass
    name = marked or encoding or "cp1252"
    try:
        text = raw.decode(name)
    except (UnicodeError, LookupError):
        raise InputError(
            f"it is not {name} text. Save it as UTF-8, or set `data.encoding`."
        ) from None
    assumed = (
        "its file is not UTF-8 and was read as Windows-1252; if that is wrong, set `data.encoding`"
    )
    return text, [] if marked or encoding else [assumed]


class HeaderRow(NamedTuple):
    row: int
    matches: int  # how many wanted columns it names


def find_header(rows: Sequence[Sequence[object]], wanted: Collection[str]) -> HeaderRow:
    """The row that names the most wanted columns. Without any, the first wide row."""
    filled = [[fold(cell) for cell in row if fold(cell)] for row in rows]
    matches = [len(set(row) & set(wanted)) for row in filled]
    if any(matches):
        return HeaderRow(matches.index(max(matches)), max(matches))
    widest = max(map(len, filled), default=0)
    wide = (index for index, row in enumerate(filled) if len(row) > max(widest / 2, 1))
    return HeaderRow(next(wide, 0), 0)


def parse(text: str, wanted: Collection[str]) -> tuple[pd.DataFrame, str]:
    """The wanted columns as text, headed by the header row, and the separator."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise InputError("it is not a text table. Give it the ending of its real format.")
    try:
        heading = _find_heading(text[:_HEADER_CHARACTERS], wanted)
        kept = [i for i, name in enumerate(heading.names) if not wanted or fold(name) in wanted]
        frame = _read_regular(text, heading, kept)
        frame = _read_irregular(text, heading, kept) if frame is None else frame
    except csv.Error:
        raise InputError("its quotation marks do not pair up. Export it again as CSV.") from None
    frame.columns = pd.Index([heading.names[index] for index in kept], dtype=object)
    frame.attrs["header"] = heading.names
    return frame, heading.separator


class _Heading(NamedTuple):
    """`rows` counts those down to the header, and with it."""

    separator: str
    names: list[str]
    rows: int


def _find_heading(top: str, wanted: Collection[str]) -> _Heading:
    declared = re.match(r'"?sep=(.)"?[^\n]*\n', top)
    samples = {
        separator: list(islice(_reader(top, separator), HEADER_SEARCH))
        for separator in (declared[1] if declared else _SEPARATORS)
    }
    headers = {separator: find_header(rows, wanted) for separator, rows in samples.items()}
    separator = max(samples, key=lambda s: (headers[s].matches, _width(samples[s])))
    row = headers[separator].row
    names: list[str] = next(islice(_reader(top, separator, strict=True), row, None), [])
    while names and not names[-1].strip():
        names.pop()
    return _Heading(separator, names, row + 1)


def _read_regular(text: str, heading: _Heading, kept: list[int]) -> pd.DataFrame | None:
    """Read with pyarrow; or None where rows, blanks or quotation marks need a closer look."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    separator, (*above, body) = heading.separator, text.split("\n", heading.rows)
    if not kept or not separator.isascii() or len(above) < heading.rows:
        return None
    edge = rf"[^\n{re.escape(separator)}]"
    if '"' in text and '"' in re.sub(rf'(?<!{edge})"(?:[^"\n]++|"")*+"(?!{edge})', "", text):
        return None  # a mark that does not simply enclose a cell
    if re.search(rf'\n(?:[^\S\n]|["{re.escape(separator)}])++(?:\n|$)', text):
        return None  # a row of empty cells
    names = [str(index) for index in range(len(heading.names))]
    chosen = {names[index]: pa.string() for index in kept}
    try:
        frame = arrow.read_csv(
            pa.BufferReader(body.encode()),
            arrow.ReadOptions(column_names=names, use_threads=False),
            arrow.ParseOptions(delimiter=separator),
            arrow.ConvertOptions(include_columns=list(chosen), column_types=chosen),
        ).to_pandas()
    except pa.ArrowInvalid:
        return None
    header_again = frame.iloc[:, 0].str.lstrip() == heading.names[kept[0]]
    return None if header_again.any() else frame


def _read_irregular(text: str, heading: _Heading, kept: list[int]) -> pd.DataFrame:
    """Skip empty rows and repeated headers. A row of another width may have shifted: refuse it."""
    reader, width, rows = _reader(text, heading.separator, strict=True), len(heading.names), []
    for row in islice(reader, heading.rows, None):
        if not "".join(row).strip():
            continue
        if len(row) < width or "".join(row[width:]).strip():
            raise InputError(
                f"line {reader.line_num} has {len(row)} cells where the header has {width}. "
                "Remove notes and totals, and quote cells that hold the separator."
            )
        if row[:width] != heading.names:
            rows.append([row[index] for index in kept])
    return pd.DataFrame(rows, columns=kept, dtype=object)


def _reader(text: str, separator: str, strict: bool = False) -> Any:
    if strict and '" ' in text:  # spaces after a closing quote are harmless
        text = re.sub(rf'" +(?={re.escape(separator)}|\n|$)', '"', text)
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)


def _width(rows: list[list[str]]) -> int:
    widths = Counter(len(row) for row in rows if row)
    return max(widths, key=widths.__getitem__, default=0)
