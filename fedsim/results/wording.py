"""How results are put into words and figures, in the terminal and the report alike."""

from collections.abc import Collection, Iterable, Sequence
from math import floor, isfinite, log10
from typing import Any

import pandas as pd

from fedsim.results.effects import Plain

ESTIMATORS = {
    "tmle": "TMLE",
    "onestep": "One-step",
    "gformula": "G-formula",
    "ipw": "IPW",
    "ipcw": "IPCW",
    "oneshot": "One-shot",
}
EFFECTS = {
    "nie1": "Indirect, if treated",
    "nie0": "Indirect, if untreated",
    "nde1": "Direct, mediator as if treated",
    "nde0": "Direct, mediator as if untreated",
    "total": "Total",
    "nie1_first": "Through the first mediator, if treated",
    "nie1_second": "Through the later mediator alone, if treated",
    "nie0_first": "Through the first mediator, if untreated",
    "nie0_second": "Through the later mediator alone, if untreated",
}
NOT_INFORMATIVE = "not informative, because the total effect is compatible with zero"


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


def component(name: str) -> str:
    return name.replace("_x_", " × ").replace("_", " ")


def theta_label(name: str) -> str:
    arms = ("untreated", "treated")
    drawn = " then ".join(arms[int(digit)] for digit in name[4:])
    return f"{arms[int(name[1])].capitalize()}, mediator as if {drawn}"


def leading_estimator(present: Collection[str]) -> str:
    return next(name for name in ESTIMATORS if name in present)


def leading(document: Plain) -> tuple[str, str]:
    """The estimator and the effect that a summary leads with."""
    estimator = leading_estimator(document["estimators"])
    return estimator, next(e for e in EFFECTS if e in document["estimators"][estimator]["effects"])


def answer(document: Plain) -> list[str]:
    """The result in plain sentences."""
    estimator, effect = leading(document)
    entry, variables = document["estimators"][estimator], document["study"]["variables"]
    mediators = ", ".join(variables["mediators"] + variables["later_mediators"])

    def points(name: str) -> str:
        value = entry["effects"][name]
        return (
            f"{'+' * (value['estimate'] > 0)}{number(100 * value['estimate'])} percentage points "
            f"({percent(document['level'])} interval {interval(value['ci'], 100)})"
        )

    route = (
        f"through {mediators}"
        if effect in ("nie1", "nie0")
        else f"({EFFECTS[effect].lower()} effect)"
    )
    treatment = variables["treatment"] + (
        f" = {variables['treated']}" if "treated" in variables else ""
    )
    sentences = [
        f"In {document['target']}, {treatment} changes survival past time "
        f"{document['horizon']:g} by {points(effect)} {route}, as estimated by "
        f"{ESTIMATORS[estimator]}."
    ]
    low, high = entry["effects"][effect]["ci"]
    if low <= 0 <= high:
        sentences.append("This is compatible with no effect.")
    if proportion := entry.get("proportion_mediated", {}).get(effect):
        sentences.append(f"The total effect is {points('total')}.")
        sentences.append(f"The proportion mediated is {proportion_text(proportion)}.")
    if left_out := {row["site"] for row in document["left_out"]} | set(document["lost_sites"]):
        sentences.append(f"Sources left out of a role: {len(left_out)}; see the warnings.")
    return sentences


def proportion_text(proportion: Plain) -> str:
    if not proportion["informative"]:
        return NOT_INFORMATIVE
    low, high = (number(100 * limit) for limit in proportion["ci"])
    reversed_sign = ", negative because the two effects pull opposite ways" * (
        proportion["estimate"] < 0
    )
    return f"{number(100 * proportion['estimate'])}% ({low}% to {high}%){reversed_sign}"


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
