"""Where a site's rows come from. A loader holds a path or a recipe, and opens it at the site."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol, Self

import pandas as pd

from fedsim.intake.policy_files import combined, names_of, policy_of
from fedsim.kernel.policy import PolicyFile
from fedsim.kernel.privacy_terms import Account
from fedsim.tables.files import read_table, select
from fedsim.tables.table import FileOptions, OneSite, Table

ReadTable = Callable[[Path, tuple[str, ...], FileOptions], Table]


class Loader(Protocol):
    def load(self, columns: Sequence[str], dataset: str, table: str | None = None) -> Table | None:
        """The main table, or a further one. That is None where the site has none of that name."""

    def policy(self) -> PolicyFile:
        """The site's own rules, which the study does not choose."""

    def account(self) -> Account:
        """The rows that a private run's releases are charged to."""


@dataclass(frozen=True, eq=False, kw_only=True)
class TableLoader:
    """A main table, with the loaders of any `further` ones."""

    further: Mapping[str, "TableLoader"] = field(default_factory=dict)

    def load(self, columns: Sequence[str], dataset: str, table: str | None = None) -> Table | None:
        loader = self if table is None else self.further.get(table)
        return None if loader is None else loader._read(columns)

    def policy(self) -> PolicyFile:
        """The main table's, made as strict as that beside any further one."""
        return combined([each._own_policy() for each in (self, *self.further.values())])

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

    def sharing(self, read: ReadTable) -> Self:
        return replace(super().sharing(read), read_whole=read)

    def _read(self, columns: Sequence[str]) -> Table:
        if self.rows is None:
            return read_table(self.path, columns, self.options)
        wanted = tuple(dict.fromkeys([self.rows.column, *columns]))
        if self.read_whole:
            return self.read_whole(self.path, wanted, self.options).of_site(self.rows)
        return read_table(self.path, wanted, self.options, self.rows)

    def account(self) -> Account:
        """By the file's own path; and by its policy's secret, which goes with it when it moves."""
        secret = self.policy().secret
        paths = sorted({f"file {name.resolve()}" for name in names_of(self.path)})
        names = [*paths, *[f"secret {secret}"] * bool(secret)]
        return Account(tuple(names), is_part=self.rows is not None)

    def _own_policy(self) -> PolicyFile:
        return policy_of(self.path)


@dataclass(frozen=True, eq=False)
class FrameLoader(TableLoader):
    """Rows that the caller already holds."""

    frame: pd.DataFrame
    decimal: str | None = None

    def _read(self, columns: Sequence[str]) -> Table:
        return select(self.frame, columns, self.decimal)

    def account(self) -> Account:
        """By their values, since they have no other name."""
        cells = self.frame.select_dtypes("number")
        digest = pd.util.hash_pandas_object(cells, index=False).sum() if cells.size else 0
        return Account((f"rows {self.frame.shape} {digest}",))
