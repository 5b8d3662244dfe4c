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
_LATEX_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row, these three would be read as its options
    "]": "{]}",
    "*": "{*}",
    "–": "--",
    "−": "$-$",
    "\n": " ",
}


def number(value: float | None, digits: int = 3) -> str:
    """A number with its significant digits, however small it is."""
    if value is None or not isfinite(value):
        return "–"
    if value == 0:
        return "0"
    if abs(value) < 1e-4:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(digits - 1 - floor(log10(abs(value))), 0)}f}"


def points(value: float, digits: int = 3) -> str:
    """A difference of probabilities, in percentage points."""
    return number(100 * value, digits)


def listing(items: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def interval(limits: Sequence[float] | None, scale: float = 1.0) -> str:
    return "–" if limits is None else f"{number(limits[0] * scale)} to {number(limits[1] * scale)}"


def p_value(value: float | None) -> str:
    return "<0.001" if value is not None and value < 0.001 else number(value, 2)


def size(count: float) -> str:
    for unit in ("B", "kB", "MB"):
        if count < 999.5:  # or it would round to four digits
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


def latex_text(text: str) -> str:
    return "".join(_LATEX_ESCAPES.get(character, character) for character in printable(text))


def latex_table(lines: Iterable[Iterable[str]], alignment: str) -> str:
    """A tabular for booktabs, from its head and rows as LaTeX."""
    head, *body = (" & ".join(cells) + r" \\" for cells in lines)
    opening = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", head, r"\midrule"]
    return "\n".join([*opening, *body, r"\bottomrule", r"\end{tabular}", ""])


def lines_of(frame: pd.DataFrame) -> list[list[str]]:
    """Its head, and then its rows."""
    return [list(map(str, cells)) for cells in (frame.columns, *frame.to_numpy().tolist())]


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
