"""Numbers and tables as text, in which small effects keep their digits and labels stay labels."""

from collections.abc import Iterable, Sequence
from math import floor, isfinite, log10
from typing import Any

import pandas as pd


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
    """Aligned columns of text."""
    rows: list[Iterable[Any]] = [frame.columns, *frame.to_numpy().tolist()]
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def printable(text: str) -> str:
    """Keep a label from steering the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def csv_text(frame: pd.DataFrame) -> str:
    """CSV in which no label can be taken for a spreadsheet formula."""

    def defused(cell: Any) -> Any:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
            else cell
        )

    safe = frame.map(defused).rename(columns=defused)
    return str(safe.to_csv(index=False, lineterminator="\n"))
