"""Printing to a terminal of any encoding."""

import io
import sys

from fedsim.errors import printable


def allow_any_encoding() -> None:
    """A sign that the console lacks, such as ε on Windows, becomes a question mark."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")


def say(text: str) -> None:
    print(printable(text), flush=True)


def complain(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def confirm(question: str) -> bool:
    """No, unless someone is there to say yes."""
    try:
        return input(f"{question} [y/N] ").strip().casefold() in ("y", "yes")
    except (EOFError, OSError):
        print()
        return False
