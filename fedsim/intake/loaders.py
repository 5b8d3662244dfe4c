"""Where a site's rows come from. A loader holds a path or a recipe, and opens it at the site."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import pandas as pd

from fedsim.errors import InputError
from fedsim.kernel.policy import PolicyFile
from fedsim.study.loading import read_toml, validate
from fedsim.tables.files import read_table, select
from fedsim.tables.table import FileOptions, OneSite, Table


class Loader(Protocol):
    def load(self, columns: Sequence[str], dataset: str) -> Table: ...

    def policy(self) -> PolicyFile:
        """The site's own rules, which the study does not choose."""


@dataclass(frozen=True)
class FileLoader:
    """A file of the site's own, or with `site_column` its rows of a common file.

    The site's policy, if any, lies beside the file as `<file name>.policy.toml`.
    """

    path: Path
    options: FileOptions
    site: str
    site_column: str | None = None
    read_whole: Callable[[Path, tuple[str, ...], FileOptions], Table] | None = None  # and share it

    def load(self, columns: Sequence[str], dataset: str) -> Table:
        if self.site_column is None:
            return read_table(self.path, columns, self.options)
        wanted = (self.site_column, *columns)
        own = OneSite(self.site_column, self.site)
        if self.read_whole:
            return self.read_whole(self.path, wanted, self.options).of_site(own)
        return read_table(self.path, wanted, self.options, own)

    @property
    def policy_path(self) -> Path:
        return self.path.with_name(f"{self.path.name}.policy.toml")

    def policy(self) -> PolicyFile:
        path = self.policy_path
        try:
            return validate(PolicyFile, read_toml(path)) if path.exists() else PolicyFile()
        except InputError as error:
            raise InputError(f"its policy {path.name} is wrong. {error}") from None


@dataclass(frozen=True, eq=False)
class FrameLoader:
    """Rows that the caller already holds."""

    frame: pd.DataFrame
    decimal: str | None = None

    def load(self, columns: Sequence[str], dataset: str) -> Table:
        return select(self.frame, columns, self.decimal)

    def policy(self) -> PolicyFile:
        return PolicyFile()
