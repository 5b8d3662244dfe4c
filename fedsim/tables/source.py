"""A file's bytes, unpacked as they are read, and the limits on its size."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO, TextIO, cast

from fedsim import limits
from fedsim.errors import InputError

_SURVEYED = 2**28  # bytes, from which the extent of a larger file is projected
_STEP = 2**22
LONGEST_LINE = 2**26  # characters


@dataclass(frozen=True)
class Source:
    """`size` is the unpacked one. It and `lines` are exact, or for a large file projected."""

    path: Path
    packed: bool
    size: int
    lines: int

    def stream(self) -> BinaryIO:
        return cast(BinaryIO, gzip.open(self.path) if self.packed else self.path.open("rb"))

    @contextmanager
    def seekable(self) -> Iterator[BinaryIO]:
        """For formats that are not read from start to end. An unpacked copy has no name on disk."""
        with self.stream() as stream:
            if not self.packed:
                yield stream
                return
            with TemporaryFile() as copy:
                while block := stream.read(_STEP):
                    require_bytes(copy.tell())
                    copy.write(block)
                copy.seek(0)
                yield cast(BinaryIO, copy)


def survey(path: Path, count_lines: bool) -> Source:
    """Refuse a file that is missing, empty or too large, before any of it is kept in memory."""
    try:
        stored = path.stat().st_size
        require_bytes(stored)
        with path.open("rb") as raw:
            packed = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            stream = gzip.GzipFile(fileobj=raw) if packed else raw
            size = 0
            lines = 0
            filled = False
            while size < _SURVEYED and (block := stream.read(_STEP)):
                size = size + len(block)
                filled = filled or bool(block.strip())
                if not (packed or count_lines):
                    break
                lines += block.count(b"\n") if count_lines else 0
            whole = stored / max(raw.tell(), 1)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise damaged("a gzip file") from None
    except OSError as error:
        raise InputError(f"{error.strerror} at {path}. Check the path under [data].") from None
    require_bytes(size * whole)
    if not filled:
        raise InputError("it is empty. Give a table with a header and rows.")
    return Source(path, packed, int(size * whole), int(lines * whole))


def bounded_lines(text: TextIO) -> Iterator[str]:
    """Yield the lines of a text, and refuse one that is too long to hold in memory."""
    while line := text.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise InputError(
                f"it has a line of over {LONGEST_LINE >> 20} MB. Check that it is a table, with "
                "one row a line."
            )
        yield line


def require_bytes(size: float) -> None:
    if size > limits.FILE_BYTES:
        raise InputError(
            f"it is over the limit of {limits.FILE_BYTES >> 30} GB, unpacked. Keep only the "
            "study's columns."
        )


def require_extent(rows: int, columns: int) -> None:
    if rows > limits.ROWS or rows * columns > limits.CELLS:
        raise InputError(
            f"it is over the limit of {limits.ROWS:,} rows, or of {limits.CELLS:,} cells in the "
            "study's columns. Give each site a file of its own, or use fewer columns."
        )


def damaged(kind: str) -> InputError:
    return InputError(
        f"it cannot be read as {kind}. Check that it is whole, and that its name ends as its "
        "format does."
    )
