"""Numbers and tables as text, in which small effects keep their digits and labels stay labels."""

import io
import textwrap
from collections.abc import Iterable, Sequence
from math import floor, isfinite, log10
from typing import Any

import pandas as pd

from fedsim.errors import printable

_WIDTH = 100
_NEVER_WRAPPED = 10_000


def number(value: float | None, digits: int = 3) -> str:
    """A number with its significant digits, however small it is."""
    if value is None or not isfinite(value):
        return "–"
    if value == 0:
        return "0"
    if abs(value) < 1e-4:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(digits - 1 - floor(log10(abs(value))), 0)}f}"


def interval(limits: Sequence[float] | None, scale: float = 1.0) -> str:
    return "–" if limits is None else f"{number(limits[0] * scale)} to {number(limits[1] * scale)}"


def p_value(value: float | None) -> str:
    return "<0.001" if value is not None and value < 0.001 else number(value, 2)


def size(count: float) -> str:
    for unit in ("B", "kB", "MB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{number(count)} GB"


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def text_table(frame: pd.DataFrame) -> str:
    """Aligned columns of text, also where characters are wide."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for name in frame.columns:
        table.add_column(Text(printable(str(name))))
    for row in frame.to_numpy().tolist():
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    text = io.StringIO()
    Console(file=text, width=_NEVER_WRAPPED, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def csv_text(frame: pd.DataFrame) -> str:
    """CSV in which no label has a control character, or can be taken for a formula."""

    def defused(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        text = printable(cell).replace("\n", " ")
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

    safe = frame.map(defused).rename(columns=defused)
    return str(safe.to_csv(index=False, lineterminator="\n"))


def bullets(title: str, lines: Iterable[str]) -> str:
    wrapped = [wrap(line, "- ", "  ") for line in lines]
    return "\n".join([f"{title}:", *wrapped]) if wrapped else ""


def wrap(text: str, first: str = "", later: str = "") -> str:
    return textwrap.fill(
        printable(text),
        _WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_on_hyphens=False,
    )
