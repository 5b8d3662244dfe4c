"""The top of a delimited text: its separator, and where its header is."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

from fedsim.errors import InputError
from fedsim.tables.table import HEADER_SEARCH, down_to_header, find_header

SPACES = " "
"""As a separator, any run of them."""

_SEPARATORS = ",;\t|"


class Heading(NamedTuple):
    """`lines` counts those down to the header, and with it. With `row_by_row`, no row has had a
    say in it, and none may stop the reading."""

    separator: str
    names: list[str]
    lines: int
    row_by_row: bool = False

    @property
    def may_omit_row_names(self) -> bool:
        """R's `write.table` heads every column but the first."""
        return self.separator in (SPACES, "\t")


def find_heading(top: Sequence[str], columns: Sequence[str], row_by_row: bool = False) -> Heading:
    """From a file's first lines."""
    declared = re.match(r'"?sep=(.)"?', top[0]) if top else None
    samples = {
        separator: list(islice(split_cells(top, separator), HEADER_SEARCH))
        for separator in (declared[1] if declared else _SEPARATORS + SPACES)
    }
    searched = {
        separator: down_to_header(rows, columns) if row_by_row else rows
        for separator, rows in samples.items()
    }
    headers = {separator: find_header(rows, columns) for separator, rows in searched.items()}

    def fit(separator: str) -> tuple[int, float]:
        """Spaces are in many a cell, so they separate only where nothing else does."""
        width = _width(searched[separator])
        return headers[separator].matches, min(width, 1.5) if separator == SPACES else width

    separator = max(samples, key=fit)
    if not headers[separator].matches and "\0" in "".join(top):
        raise InputError("it is not a text table. Give it the ending of its real format.")
    row = headers[separator].row
    reader = split_cells(top, separator)
    names: list[str] = next(islice(reader, row, None), [])
    while names and not names[-1].strip():
        names.pop()
    heading = Heading(separator, names, reader.line_num, row_by_row)
    below = samples[separator][row + 1 :]
    if heading.may_omit_row_names and not row_by_row and _has_row_names(below, len(names)):
        names.insert(0, "")
    return heading


def split_cells(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if strict and separator != SPACES:  # spaces after a closing quote are harmless
        spaced = re.compile(rf'" +(?={re.escape(separator)}|$)')
        lines = (spaced.sub('"', line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _has_row_names(rows: list[list[str]], width: int) -> bool:
    """R's `write.table` starts each row with its number, under no header."""
    rows = [row for row in rows if row]
    numbers = {row[0] for row in rows if row[0].isdigit() and len(row) == width + 1 and row[-1]}
    return len(numbers) == len(rows) > 1


def _width(rows: Sequence[list[str]]) -> int:
    widths = Counter(len(row) for row in rows if row)
    return max(widths, key=widths.__getitem__, default=0)
