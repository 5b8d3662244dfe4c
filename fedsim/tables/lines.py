"""Delimited text in a private run, where one line is one row.

The text is cut into lines first. Each is then decoded and split into cells by a function that sees
no other, so one added line changes one row at most. The reader for ordinary runs cannot promise
that: it lets a quoted cell run on, and chooses a parser for a whole block of lines.
"""

import csv
import io
from collections.abc import Generator, Iterable, Iterator, Sequence

from fedsim.tables import encodings
from fedsim.tables.heading import SPACES, Heading, separators_of, split_cells
from fedsim.tables.source import Source, bounded_lines, require_bytes
from fedsim.tables.table import find_header


def decoded_lines(source: Source, declared: str | None) -> Generator[str, None, None]:
    """Yield a file's lines without their ends, in the encoding that its byte-order mark or else the
    study declares.

    The first line shows whether lines end in LF or in a lone CR. Within a line, either is a space.
    """
    with source.stream() as stream:
        marked = encodings.marked_encoding(stream.read(4))
    encoding = marked or encodings.python_name(declared or "utf-8")
    # Lines are cut as bytes where they can be, since some decoders keep a state between them.
    is_cut_as_bytes = "\n".encode(encoding) == b"\n"
    cut_in = encodings.BYTE_FOR_BYTE if is_cut_as_bytes else encoding
    with io.TextIOWrapper(source.stream(), cut_in, "replace", newline="") as text:
        end = "\r" if next(bounded_lines(text), "").endswith("\r") else "\n"
    size = 0
    with io.TextIOWrapper(source.stream(), cut_in, "replace", newline=end) as text:
        for line in bounded_lines(text):
            size += len(line)
            require_bytes(size)
            line = line.rstrip("\r\n\x1a")
            if is_cut_as_bytes:
                line = line.encode(cut_in).decode(encoding, "replace")
            yield line.replace("\r", " ").replace("\n", " ")


def split_line(line: str, separator: str) -> list[str]:
    """Return the cells of one line. Quotation marks that do not pair up in it are plain text."""
    if '"' not in line and separator != SPACES:
        return line.split(separator)
    try:
        return list(next(split_cells([line], separator, strict=True)))
    except csv.Error:
        return line.split(separator)


def first_heading(top: Sequence[str], columns: Sequence[str]) -> Heading:
    """Take as the header the first line that names two wanted columns, or failing that one.

    That line alone settles the separator, so no row below it has a say. A title can name two
    columns among its words, so a header that spaces separate must also name half of them.
    """
    separators = separators_of(top)
    wanted = len(set(columns))
    for enough, with_spaces in ((min(2, wanted), wanted / 2), (1, 1)):
        for number, line in enumerate(top, start=1):
            cells = {separator: split_line(line, separator) for separator in separators}
            matches = {x: find_header([row], columns).matches for x, row in cells.items()}
            separator = max(matches, key=matches.__getitem__)
            if matches[separator] >= max(enough, with_spaces if separator == SPACES else 0):
                names = cells[separator]
                while names and not names[-1].strip():
                    names.pop()
                return Heading(separator, names, number)
    return Heading(separators[0], [], 0)


def rows_of(lines: Iterable[str], heading: Heading) -> Iterator[list[str]]:
    """Yield the cells of each line that is neither empty nor the header again.

    A row of another width may have shifted. It is given blank, and so counted as unusable.
    """
    width = len(heading.names)
    for line in lines:
        row = split_line(line, heading.separator)
        if not any(map(str.strip, row)):
            continue
        if len(row) == width + 1 and heading.may_omit_row_names and row[-1]:
            row = row[1:]
        if len(row) > width and not "".join(row[width:]).strip():
            row = row[:width]
        if row != heading.names:
            yield row if len(row) == width else [""] * width
