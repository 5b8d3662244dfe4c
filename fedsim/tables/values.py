"""Reading one column as numbers, labels or dates."""

import re
from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray, FloatArray, IntArray
from fedsim.errors import InputError
from fedsim.tables.labels import BLANKS, TRUTHS, as_number, fold, number_label, tidy


class Levels(NamedTuple):
    """The labels present, and each row's place among them: −1 if it is blank."""

    labels: list[str]
    codes: IntArray


@dataclass(frozen=True, eq=False)
class Values:
    """A column. `kind` is "number", "truth" (yes/no), "text", or "mixed" (numbers and words).

    Numbers and truths are held in `numbers`, with NaN for a blank. Otherwise `numbers` holds
    positions in `labels`, whose first spellings are in `spellings`.
    """

    kind: str
    numbers: FloatArray
    labels: tuple[str, ...] = ()
    spellings: tuple[str, ...] = ()

    @property
    def blank(self) -> BoolArray:
        return np.isnan(self.numbers)

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("number", "truth")

    def take(self, rows: BoolArray) -> "Values":
        return replace(self, numbers=self.numbers[rows])

    def levels(self, most: int) -> Levels | None:
        """None if there are more than `most`."""
        if len(np.unique(self.numbers[: 4 * most])) > most + 1:  # spares hashing a long column
            return None
        codes, present = pd.factorize(self.numbers)
        if len(present) > most:
            return None
        if self.is_numeric:
            return Levels([number_label(number) for number in present], codes)
        return Levels([self.labels[int(place)] for place in present], codes)

    def spelling(self, label: str) -> str:
        if self.kind == "truth":
            return "yes" if label == "1" else "no"
        return self.spellings[self.labels.index(label)] if label in self.labels else label


def parse_values(column: pd.Series) -> Values:
    if pd.api.types.is_numeric_dtype(column):
        if column.dtype == np.float32:  # 0.1 in single precision must not land past a grid point
            column = column.astype(str).astype(float)
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        if not np.isinf(numbers).any():
            return Values("truth" if column.dtype == bool else "number", numbers)
    codes, distinct = pd.factorize(column)
    texts = [fold(value) for value in distinct]
    found = [as_number(text) for text in texts]
    others = {t for t, n in zip(texts, found, strict=True) if n is None} - BLANKS
    written = {number for number in found if number is not None}
    labels = [
        None if text in BLANKS else TRUTHS.get(text, text) if n is None else number_label(n)
        for text, n in zip(texts, found, strict=True)
    ]
    if not others or (others <= TRUTHS.keys() and written <= {0.0, 1.0}):
        lookup = np.array([np.nan if text is None else float(text) for text in [*labels, None]])
        return Values("truth" if others else "number", lookup[codes])
    spellings: dict[str, str] = {}
    for text, value in zip(labels, distinct, strict=True):
        if text is not None:
            spellings.setdefault(text, tidy(value))
    place = {text: float(index) for index, text in enumerate(spellings)}
    lookup = np.array([place.get(text or "", np.nan) for text in [*labels, None]])
    kind = "mixed" if written else "text"
    return Values(kind, lookup[codes], tuple(spellings), tuple(spellings.values()))


_SLASHED = re.compile(r"\d{1,2}([./-])\d{1,2}\1\d{4}")


def days_between(start: pd.Series, end: pd.Series, form: str | None) -> FloatArray:
    """Days from one column of dates to another. Both must be written the same way."""
    codes, distinct = pd.factorize(pd.concat([start.astype(object), end.astype(object)]))
    dates = pd.Series(
        [value if isinstance(value, date) else None for value in distinct], dtype=object
    )
    texts = pd.Series([tidy(value) for value in distinct], dtype=object)
    written = dates.isna() & ~texts.map(fold).isin(BLANKS)
    parsed = pd.to_datetime(dates, utc=True)
    if written.any():
        parsed = parsed.where(~written, _parse_dates(texts[written], form))
    days = (parsed - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    both = np.append(days.to_numpy(dtype=float, na_value=np.nan), np.nan)[codes]
    return both[len(start) :] - both[: len(start)]


def _parse_dates(texts: pd.Series, form: str | None) -> pd.Series:
    slashed = _SLASHED.fullmatch(texts.iloc[0])
    forms = ["ISO8601", "%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"]
    if slashed:
        forms = [slashed[1].join(order) for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))]
    elif texts.str.fullmatch(r"[\d.]{1,7}").any():  # a day count is no year
        forms = []
    for attempts in (
        [form] if form else [],
        forms[:1] if form and not slashed else [] if form else forms,
    ):
        readings = [pd.to_datetime(texts, format=f, errors="coerce", utc=True) for f in attempts]
        whole = [reading for reading in readings if reading.notna().all()]
        if len(whole) > 1 and not whole[0].equals(whole[1]):
            raise InputError(
                'may have the day or the month first. Set `data.date_format`, as "%d/%m/%Y".'
            )
        if whole:
            return whole[0]
    raise InputError(
        "hold values that are not dates in one format. Write 2024-01-31, or set `data.date_format`."
    )
