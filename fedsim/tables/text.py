"""Delimited text: its encoding, its separator, and where its header is."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import islice
from typing import Any

import pandas as pd

from fedsim.errors import InputError
from fedsim.tables.labels import fold

HEADER_SEARCH = 50  # lines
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


def find_header(rows: Sequence[Sequence[object]], wanted: Collection[str]) -> tuple[int, int]:
    """The row that names the most wanted columns, and how many. Without any, the first wide row."""
    filled = [[fold(cell) for cell in row if fold(cell)] for row in rows]
    matches = [len(set(row) & set(wanted)) for row in filled]
    if any(matches):
        return matches.index(max(matches)), max(matches)
    widest = max(map(len, filled), default=0)
    return next((i for i, row in enumerate(filled) if len(row) > max(widest / 2, 1)), 0), 0


def parse(text: str, wanted: Collection[str]) -> tuple[pd.DataFrame, str]:
    """Every cell as text, headed by the header row, and the separator."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise InputError("it is not a text table. Give it the ending of its real format.")
    declared = re.match(r'"?sep=(.)"?[^\n]*\n', text)
    top = text[:1_000_000]
    try:
        samples = {
            separator: list(islice(_reader(top, separator), HEADER_SEARCH))
            for separator in (declared[1] if declared else _SEPARATORS)
        }
        separator = max(
            samples, key=lambda s: (find_header(samples[s], wanted)[1], _width(samples[s]))
        )
        reader = _reader(text, separator, strict=True)
        header: list[str] = next(
            islice(reader, find_header(samples[separator], wanted)[0], None), []
        )
        return _columns(reader, header, wanted), separator
    except csv.Error:
        raise InputError("its quotation marks do not pair up. Export it again as CSV.") from None


def _reader(text: str, separator: str, strict: bool = False) -> Any:
    if strict and '" ' in text:  # spaces after a closing quote are harmless
        text = re.sub(rf'" +(?={re.escape(separator)}|\n|$)', '"', text)
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)


def _width(rows: list[list[str]]) -> int:
    return Counter(len(row) for row in rows if row).most_common(1)[0][0] if any(rows) else 0


def _columns(reader: Any, header: list[str], wanted: Collection[str]) -> pd.DataFrame:
    """Keep the wanted columns. A row of another width may have shifted, so it is refused."""
    while header and not header[-1].strip():
        header = header[:-1]
    kept = [i for i, name in enumerate(header) if not wanted or fold(name) in wanted]
    width, rows = len(header), []
    for row in reader:
        if not "".join(row).strip():
            continue
        if len(row) < width or "".join(row[width:]).strip():
            raise InputError(
                f"line {reader.line_num} has {len(row)} cells where the header has {width}. "
                "Remove notes and totals, and quote cells that hold the separator."
            )
        if row[:width] != header:
            rows.append([row[index] for index in kept])
    frame = pd.DataFrame(rows, columns=[header[index] for index in kept], dtype=object)
    frame.attrs["header"] = header
    return frame
