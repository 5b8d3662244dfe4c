"""Deciding whether commas or points mark the decimals of a table."""

import re

import pandas as pd

from fedsim.errors import InputError

_EXPONENT = r"([eE][+-]?\d+)?"
_MARKED = {mark: re.compile(rf"[+-]?\d*{re.escape(mark)}\d+{_EXPONENT}") for mark in ",."}
_GROUPED = {
    group: re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(group)}\d{{3}})+({re.escape(mark)}\d+)?")
    for group, mark in (",.", ".,")
}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ \u00a0\u202f']\d{3})+([.,]\d+)?")


def normalize_decimals(frame: pd.DataFrame, decimal: str | None, separator: str) -> pd.DataFrame:
    """Rewrite numbers held as text with a decimal point and no grouping."""
    texts = {
        name: [value for value in pd.unique(column) if isinstance(value, str)]
        for name, column in frame.items()
        if not pd.api.types.is_numeric_dtype(column)
    }
    mark = decimal or _infer(texts, separator)
    group = "." if mark == "," else ","
    for name, values in texts.items():
        changed = {}
        for value in values:
            text = value.strip()
            if _SPACED.fullmatch(text):
                text = changed[value] = re.sub(r"[^\d.,+-]", "", text)
            if group in text and _GROUPED[group].fullmatch(text):
                text = changed[value] = text.replace(group, "")
            if mark == "," and _MARKED[","].fullmatch(text):
                changed[value] = text.replace(",", ".")
        if changed:
            frame = frame.assign(**{str(name): [changed.get(v, v) for v in frame[name]]})
    return frame


def _infer(texts: dict[object, list[str]], separator: str) -> str:
    """A value such as 1,5 settles the mark; one such as 1,500 does not."""
    sure: dict[str, object] = {}
    unsure: dict[str, object] = {}
    for name, values in texts.items():
        for text in map(str.strip, values):
            for mark, other in (",.", ".,"):
                if mark not in text:
                    continue
                if _MARKED[mark].fullmatch(text):
                    (unsure if _GROUPED[mark].fullmatch(text) else sure).setdefault(mark, name)
                elif _GROUPED[mark].fullmatch(text):
                    sure.setdefault(other, name)
    if len(sure) == 2:
        raise InputError(
            f"column '{sure[',']}' has decimal commas and column '{sure['.']}' has decimal points. "
            "Use one of the two."
        )
    mark = next(iter(sure), "," if separator == ";" else ".")
    other = "." if mark == "," else ","
    if other in unsure:
        raise InputError(
            f"in column '{unsure[other]}', '{other}' may mark decimals or thousands. "
            'Set `data.decimal` to "," or ".".'
        )
    return mark
