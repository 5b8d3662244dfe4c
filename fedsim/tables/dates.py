"""Follow-up from two columns of dates, or from one of durations."""

import re
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray, FloatArray
from fedsim.errors import InputError
from fedsim.tables.labels import BLANKS, as_number, fold, number_label, tidy

_EPOCH = pd.Timestamp(0, tz="UTC")
_SERIAL_EPOCH = 25_569  # a spreadsheet's number for 1 January 1970
_SERIALS = (10_000, 80_000)  # 1927 to 2119
_LAST_SERIAL = 2_958_465  # 31 December 9999
_FAR_YEAR = r"\b(?:[2-9]999|9998)\b|[a-zA-Z]9999\b|^99991231$"
_FIRST_OPEN_YEAR = 2200

_CLOCK = re.compile(
    r"[ T:,]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?$",
    re.IGNORECASE,
)
_IN_FIGURES = re.compile(r"\d{1,2}([./-])\d{1,2}\1(\d{4}|\d\d)")
_IN_WORDS = [
    form.replace("Y", year)
    for year in "Yy"
    for form in ("%d%b%Y", "%d-%b-%Y", "%d/%b/%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y")
]
_NOT_DATES = (
    "hold values that are not dates in one format. Write 2024-01-31, or set `data.date_format`."
)


class Span(NamedTuple):
    """`days` is NaN for a blank. An `open` end, such as 9999-12-31, counts to the latest date."""

    days: FloatArray
    open: BoolArray


def days_between(start: pd.Series, end: pd.Series, form: str | None, serial_shift: int = 0) -> Span:
    """Both columns must be written the same way. Times of day count if both have them."""
    codes, distinct = pd.factorize(pd.concat([start.astype(object), end.astype(object)]))
    both = np.append(_day_numbers(list(distinct), form, serial_shift), np.nan)[codes]
    first = both[: len(start)]
    last = both[len(start) :]
    first[np.isinf(first)] = np.nan
    is_open = np.isinf(last)
    last[is_open] = both[np.isfinite(both)].max(initial=-np.inf)
    if not ((first % 1 > 0).any() and (last % 1 > 0).any()):
        first = np.floor(first)
        last = np.floor(last)
    return Span(np.round(last - first, 8), is_open)


def as_dates(column: pd.Series, form: str | None, serial_shift: int) -> FloatArray:
    """Days from 1970, with NaN for a blank or an open end."""
    codes, distinct = pd.factorize(column)
    days = np.append(_day_numbers(list(distinct), form, serial_shift), np.nan)
    return np.where(np.isinf(days), np.nan, days)[codes]


def are_serials(numbers: FloatArray) -> bool:
    """Whether numbers are too large to be days of follow-up, and so stand for dates."""
    return bool((numbers >= _SERIALS[0]).sum() > (numbers < _SERIALS[0]).sum())


def as_days(column: pd.Series) -> pd.Series:
    """Durations, also written as "12 days", as numbers. Any other column is returned as it is."""
    if column.dtype.kind == "m":
        return column / pd.Timedelta(days=1)
    if column.dtype.kind != "O":
        return column
    codes, distinct = pd.factorize(column)
    written = re.compile(r"-?\d+(\.\d+)? days?(,? [\d:.+]+)?")
    if not all(
        isinstance(cell, timedelta) or fold(cell) in BLANKS or written.fullmatch(fold(cell))
        for cell in distinct
    ):
        return column
    cells = [None if fold(cell) in BLANKS else cell for cell in distinct]
    days = [np.nan if c is None else pd.Timedelta(c) / pd.Timedelta(days=1) for c in cells]
    return pd.Series(np.array([*days, np.nan])[codes], column.index)


def _day_numbers(values: list[object], form: str | None, serial_shift: int) -> FloatArray:
    """Days from 1970: NaN for a blank, and infinite for an open end."""
    days = np.full(len(values), np.nan)
    texts = {}
    serials = []
    for index, value in enumerate(values):
        if isinstance(value, date):
            is_open = value.year >= _FIRST_OPEN_YEAR
            days[index] = np.inf if is_open else _days(pd.to_datetime(value, utc=True))
            continue
        text = number_label(value) if isinstance(value, float) else tidy(value)
        number = as_number(text)
        if (
            number is not None
            and _SERIALS[0] <= number < _LAST_SERIAL + 1
            and not _fits(text, form)
        ):
            serials.append(index)
            days[index] = (
                np.inf if number >= _LAST_SERIAL else number + serial_shift - _SERIAL_EPOCH
            )
            if _SERIALS[1] < number < _LAST_SERIAL:
                raise InputError(_NOT_DATES)
        elif re.search(_FAR_YEAR, _CLOCK.sub("", text)):
            days[index] = np.inf
        elif fold(text) not in BLANKS:
            texts[index] = text
    if texts:
        days[list(texts)] = _parse(pd.Series(list(texts.values()), dtype=object), form)
    # Stata and SAS count from 1960, which makes no difference unless real dates stand beside.
    if np.isfinite(np.delete(days, serials)).any() and (days[serials] < 0).any():
        raise InputError(_NOT_DATES)
    return days


def _fits(text: str, form: str | None) -> bool:
    return form is not None and pd.notna(pd.to_datetime(text, format=form, errors="coerce"))


def _parse(texts: pd.Series, form: str | None) -> FloatArray:
    clocks = [_CLOCK.search(text) for text in texts]
    dates = pd.Series([t[: c.start()] if c else t for t, c in zip(texts, clocks, strict=True)])
    in_figures = _IN_FIGURES.fullmatch(dates.iloc[0])
    whole = [form] if form else []
    if not in_figures and not texts.str.fullmatch(r"[\d.]{1,7}").any():  # a count is no year
        whole.append("ISO8601")
    for each in whole:
        if (days := _read(texts, each)) is not None:
            return days
    forms = [form] if form else _orders(*in_figures.groups()) if in_figures else _IN_WORDS
    readings = [days for each in forms if (days := _read(dates, each)) is not None]
    if not readings:
        raise InputError(_NOT_DATES)
    if any(not np.array_equal(readings[0], other) for other in readings[1:]):
        raise InputError(
            'may have the day or the month first. Set `data.date_format`, as "%d/%m/%Y".'
        )
    return readings[0] + np.array([_share_of_day(clock) for clock in clocks])


def _orders(separator: str, year: str) -> list[str]:
    orders = ("dmY", "mdY") if len(year) == 4 else ("dmy", "mdy", "ymd")
    return [separator.join(f"%{part}" for part in order) for order in orders]


def _read(texts: pd.Series, form: str) -> FloatArray | None:
    for some in (texts[:20], texts):  # a wrong form is slow to fail on all
        moments = pd.to_datetime(some, format=form, errors="coerce", utc=True)
        if moments.isna().any():
            return None
    return np.where(moments.dt.year >= _FIRST_OPEN_YEAR, np.inf, _days(moments))


def _days(moments: pd.Series | pd.Timestamp) -> FloatArray:
    return (moments - _EPOCH) / pd.Timedelta(days=1)


def _share_of_day(clock: re.Match[str] | None) -> float:
    if clock is None:
        return 0.0
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
    return (hour + int(clock["minute"]) / 60 + float(clock["second"] or 0) / 3600) / 24
