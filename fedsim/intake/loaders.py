"""Where a site's rows come from. A loader holds a path or a recipe, and opens it at the site."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol, Self

import pandas as pd

from fedsim.errors import InputError
from fedsim.kernel.policy import PolicyFile, strictest
from fedsim.study.loading import read_toml, validate
from fedsim.tables.files import read_table, select
from fedsim.tables.table import FileOptions, OneSite, Table

ReadTable = Callable[[Path, tuple[str, ...], FileOptions], Table]


class Loader(Protocol):
    def load(self, columns: Sequence[str], dataset: str, table: str | None = None) -> Table | None:
        """The main table, or a further one. That is None where the site has none of that name."""

    def policy(self) -> PolicyFile:
        """The site's own rules, which the study does not choose."""


@dataclass(frozen=True, eq=False, kw_only=True)
class TableLoader:
    """A main table, with the loaders of any `further` ones."""

    further: Mapping[str, "TableLoader"] = field(default_factory=dict)

    def load(self, columns: Sequence[str], dataset: str, table: str | None = None) -> Table | None:
        loader = self if table is None else self.further.get(table)
        return None if loader is None else loader._read(columns)

    def policy(self) -> PolicyFile:
        """The main table's, made as strict as that beside any further one."""
        own = self._own_policy()
        if not self.further:
            return own
        others = (each._own_policy() for each in self.further.values())
        return own.model_copy(update=dict(strictest(own, *others)))

    def sharing(self, read: ReadTable) -> Self:
        """For sites in one process, which then share one reading of each common file."""
        return replace(self, further={name: x.sharing(read) for name, x in self.further.items()})

    def _read(self, columns: Sequence[str]) -> Table:
        raise NotImplementedError

    def _own_policy(self) -> PolicyFile:
        return PolicyFile()


@dataclass(frozen=True, eq=False)
class FileLoader(TableLoader):
    """A file of the site's own, or its `rows` of a common file.

    The site's policy, if any, lies beside the file as `<file name>.policy.toml`.
    """

    path: Path
    options: FileOptions
    rows: OneSite | None = None
    read_whole: ReadTable | None = None

    @property
    def policy_path(self) -> Path:
        return self.path.with_name(f"{self.path.name}.policy.toml")

    def sharing(self, read: ReadTable) -> Self:
        return replace(super().sharing(read), read_whole=read)

    def _read(self, columns: Sequence[str]) -> Table:
        if self.rows is None:
            return read_table(self.path, columns, self.options)
        wanted = tuple(dict.fromkeys([self.rows.column, *columns]))
        if self.read_whole:
            return self.read_whole(self.path, wanted, self.options).of_site(self.rows)
        return read_table(self.path, wanted, self.options, self.rows)

    def _own_policy(self) -> PolicyFile:
        path = self.policy_path
        try:
            return validate(PolicyFile, read_toml(path)) if path.exists() else PolicyFile()
        except InputError as error:
            raise InputError(f"its policy {path.name} is wrong. {error}") from None


@dataclass(frozen=True, eq=False)
class FrameLoader(TableLoader):
    """Rows that the caller already holds."""

    frame: pd.DataFrame
    decimal: str | None = None

    def _read(self, columns: Sequence[str]) -> Table:
        return select(self.frame, columns, self.decimal)
