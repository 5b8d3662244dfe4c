"""Reading one column as numbers or labels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray, FloatArray, IntArray
from fedsim.tables.dates import as_days
from fedsim.tables.labels import BLANKS, LARGEST, TRUTHS, as_number, fold, number_label, tidy

MOST_CODES = 10
"""With more distinct values, numbers are measurements."""
_SAMPLE = 400  # rows, which show that a column of measurements has many values


class Levels(NamedTuple):
    """The labels present, and each row's place among them: −1 if it is blank."""

    labels: list[str]
    codes: IntArray

    def in_order(self) -> "Levels":
        """With sorted labels, so that the order of the rows cannot matter."""
        if self.labels == sorted(self.labels):
            return self
        place = np.append(np.argsort(np.argsort(self.labels)), -1)
        return Levels(sorted(self.labels), place[self.codes])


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
        return self if rows.all() else replace(self, numbers=self.numbers[rows])

    def levels(self, most: int) -> Levels | None:
        """None if there are more than `most`."""
        # The first test spares hashing a long column.
        if self._distinct_in_sample > most + 1 or len(self._factorized[1]) > most:
            return None
        codes, present = self._factorized
        if self.is_numeric:
            return Levels([number_label(number) for number in present], codes)
        return Levels([self.labels[int(place)] for place in present], codes)

    @cached_property
    def _distinct_in_sample(self) -> int:
        return len(np.unique(self.numbers[:_SAMPLE]))

    @cached_property
    def _factorized(self) -> tuple[IntArray, list[float]]:
        codes, present = pd.factorize(self.numbers)
        codes.flags.writeable = False
        return codes, present.tolist()

    def spelling(self, label: str) -> str:
        if self.kind == "truth":
            return "yes" if label == "1" else "no"
        return self.spellings[self.labels.index(label)] if label in self.labels else label


def finite_numbers(column: pd.Series) -> FloatArray:
    """Of a numeric column. A value that would not count as a number if it were text is blank."""
    return np.array(parse_values(column.where(column.astype(float).abs() < LARGEST)).numbers)


def parse_values(column: pd.Series) -> Values:
    column = as_days(column)
    if pd.api.types.is_numeric_dtype(column):
        if column.dtype == np.float32:  # 0.1 in single precision must not land past a grid point
            import pyarrow as pa

            column = pa.array(column).cast(pa.string()).cast(pa.float64()).to_pandas()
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
