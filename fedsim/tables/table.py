"""What every reader is asked for, and what it gives."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray
from fedsim.errors import InputError
from fedsim.tables.labels import fold, site_key, tidy

HEADER_SEARCH = 50  # rows


@dataclass(frozen=True)
class FileOptions:
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


class OneSite(NamedTuple):
    """The rows of a common file that belong to one site."""

    column: str
    name: str

    def rows(self, sites: pd.Series) -> BoolArray:
        codes, names = pd.factorize(sites)
        return np.array([site_key(name) == site_key(self.name) for name in names] + [False])[codes]


@dataclass(frozen=True, eq=False)
class Table:
    """The wanted columns that a table has, and all of its headers.

    Where `frame` holds a column's value labels, `codes` holds the numbers behind them. `blanked`
    marks, by column, the cells that the file itself declares or labels as missing.
    """

    frame: pd.DataFrame
    headers: tuple[str, ...]
    notes: tuple[str, ...] = ()
    codes: dict[str, pd.Series] = field(default_factory=dict)
    blanked: dict[str, pd.Series] = field(default_factory=dict)

    def of_site(self, site: OneSite) -> "Table":
        rows = site.rows(self.frame[site.column])
        return replace(
            self,
            frame=self.frame if rows.all() else self.frame[rows],
            codes={name: column[rows] for name, column in self.codes.items()},
            blanked={name: column[rows] for name, column in self.blanked.items()},
        )


def places_of(columns: Sequence[str], headers: Sequence[object]) -> dict[str, int]:
    """Where each wanted column stands, whatever its letter case and spacing. None means all."""
    folded = list(map(fold, headers))
    counts = Counter(folded)
    place = {name: index for index, name in enumerate(folded)}
    if not columns:
        return {tidy(headers[index]): index for name, index in place.items() if name}
    for name in columns:
        if counts[fold(name)] > 1:
            raise InputError(f"two columns are called '{name}'. Rename or remove one.")
    return {name: place[fold(name)] for name in columns if fold(name) in place}


class HeaderRow(NamedTuple):
    row: int
    matches: int  # how many wanted columns it names


def find_header(rows: Sequence[Sequence[object]], columns: Collection[str]) -> HeaderRow:
    """The row that names the most wanted columns. Without any, the first wide row."""
    wanted = set(map(fold, columns))
    filled = [list(filter(None, map(fold, row))) for row in rows]
    matches = [len(wanted.intersection(row)) for row in filled]
    if any(matches):
        return HeaderRow(matches.index(max(matches)), max(matches))
    widest = max(map(len, filled), default=0)
    wide = (index for index, row in enumerate(filled) if len(row) > max(widest / 2, 1))
    return HeaderRow(next(wide, 0), 0)
