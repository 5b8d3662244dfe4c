"""What every reader is asked for, and what it gives."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from estimators.arrays import BoolArray
from fedsim.errors import InputError
from fedsim.tables.labels import fold, site_key, tidy

HEADER_SEARCH = 50  # rows

_Row = TypeVar("_Row", bound=Sequence[object])


@dataclass(frozen=True)
class FileOptions:
    """With `row_by_row`, as a private run needs, no row decides how another is read."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    row_by_row: bool = False


class OneSite(NamedTuple):
    """The rows of a common file that belong to one site, under any of its `names`.

    Where the column `is_optional`, a file without it gives all its rows.
    """

    column: str
    names: tuple[str, ...]
    is_optional: bool = False

    def applies_to(self, columns: Collection[str]) -> bool:
        return self.column in columns or not self.is_optional

    def rows(self, sites: pd.Series) -> BoolArray:
        codes, found = pd.factorize(sites)
        own = set(map(site_key, self.names))
        return np.array([site_key(name) in own for name in found] + [False])[codes]


@dataclass(frozen=True, eq=False)
class Table:
    """The wanted columns that a table has, and all of its headers.

    Where `frame` holds a column's value labels, `codes` holds the numbers behind them. `blanked`
    marks, by column, the cells that the file itself declares or labels as missing.
    `serial_shift` is what makes the file's bare numbers for dates count from 1900. `spanning` has
    the header of each cell of a text file that spans lines, wanted or not, indexed by its row.
    """

    frame: pd.DataFrame
    headers: tuple[str, ...]
    notes: tuple[str, ...] = ()
    codes: dict[str, pd.Series] = field(default_factory=dict)
    blanked: dict[str, pd.Series] = field(default_factory=dict)
    serial_shift: int = 0
    spanning: pd.Series = field(default_factory=pd.Series)

    def of_site(self, site: OneSite) -> "Table":
        if not site.applies_to(self.frame.columns):
            return self
        return self.take(site.rows(self.frame[site.column]))

    def take(self, rows: BoolArray) -> "Table":
        return replace(
            self,
            frame=self.frame if rows.all() else self.frame[rows],
            codes={name: column[rows] for name, column in self.codes.items()},
            blanked={name: column[rows] for name, column in self.blanked.items()},
            spanning=self.spanning[self.spanning.index.isin(self.frame.index[rows])],
        )


def places_of(columns: Sequence[str], headers: Sequence[object]) -> dict[str, int]:
    """Where each wanted column stands, whatever its letter case and spacing. None means all.

    Of two that differ only in their case, it is the one that is spelt as wanted.
    """
    folded = list(map(fold, headers))
    counts = Counter(folded)
    place = {name: index for index, name in enumerate(folded)}
    if not columns:
        return {tidy(headers[index]): index for name, index in place.items() if name}
    found = {name: place[fold(name)] for name in columns if fold(name) in place}
    for name in (name for name in found if counts[fold(name)] > 1):
        exact = [index for index, header in enumerate(headers) if tidy(header) == tidy(name)]
        if len(exact) != 1:
            raise InputError(f"two columns are called '{name}'. Rename or remove one.")
        (found[name],) = exact
    return found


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


def down_to_header(rows: Sequence[_Row], columns: Collection[str]) -> Sequence[_Row]:
    """Up to the first row that names two wanted columns, so that no later one can pass for the
    header."""
    for count in range(1, len(rows) + 1):
        if find_header(rows[count - 1 : count], columns).matches > 1:
            return rows[:count]
    return rows


def plausible_headers(table: Table) -> list[str]:
    """Those that an error may quote. Without any known column, the header may be a patient's
    row."""
    if not len(table.frame.columns):
        return []
    return [name for name in table.headers if any(character.isalpha() for character in name)]
