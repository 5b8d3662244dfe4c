"""The top of a delimited text: its separator, and where its header is."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

from fedsim.errors import InputError
from fedsim.tables.table import HEADER_SEARCH, find_header

SPACES = " "
"""As a separator, any run of them."""

_SEPARATORS = ",;\t|"


class Heading(NamedTuple):
    """`lines` counts those down to the header, and with it."""

    separator: str
    names: list[str]
    lines: int

    @property
    def may_omit_row_names(self) -> bool:
        """R's `write.table` heads every column but the first."""
        return self.separator in (SPACES, "\t")


def separators_of(top: Sequence[str]) -> str:
    """Return the separator that a file's first line declares, or else all the usual ones."""
    declared = re.match(r'"?sep=(.)"?', top[0]) if top else None
    return declared[1] if declared else _SEPARATORS + SPACES


def find_heading(top: Sequence[str], columns: Sequence[str]) -> Heading:
    """Find the separator and the header that best fit a file's first lines."""
    samples = {
        separator: list(islice(split_cells(top, separator), HEADER_SEARCH))
        for separator in separators_of(top)
    }
    headers = {separator: find_header(rows, columns) for separator, rows in samples.items()}

    def fit(separator: str) -> tuple[int, float]:
        """Spaces are in many a cell, so they separate only where nothing else does."""
        width = _width(samples[separator])
        return headers[separator].matches, min(width, 1.5) if separator == SPACES else width

    separator = max(samples, key=fit)
    if not headers[separator].matches and "\0" in "".join(top):
        raise InputError("it is not a text table. Give it the ending of its real format.")
    row = headers[separator].row
    reader = split_cells(top, separator)
    names: list[str] = next(islice(reader, row, None), [])
    while names and not names[-1].strip():
        names.pop()
    heading = Heading(separator, names, reader.line_num)
    below = samples[separator][row + 1 :]
    if heading.may_omit_row_names and _has_row_names(below, len(names)):
        names.insert(0, "")
    return heading


def split_cells(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if strict and separator != SPACES:  # spaces after a closing quote are harmless
        lines = (
            re.sub(rf'" +(?={re.escape(separator)}|$)', '"', line) if '" ' in line else line
            for line in lines
        )
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _has_row_names(rows: list[list[str]], width: int) -> bool:
    """R's `write.table` starts each row with its number, under no header."""
    rows = [row for row in rows if row]
    numbers = {row[0] for row in rows if row[0].isdigit() and len(row) == width + 1 and row[-1]}
    return len(numbers) == len(rows) > 1


def _width(rows: Sequence[list[str]]) -> int:
    widths = Counter(len(row) for row in rows if row)
    return max(widths, key=widths.__getitem__, default=0)
