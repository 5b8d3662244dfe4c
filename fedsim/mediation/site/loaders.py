"""Where a site's rows come from. A loader holds a path or a recipe, and opens it at the site."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from fedsim.errors import InputError
from fedsim.kernel.policy import PolicyFile
from fedsim.study.loading import read_toml, validate
from fedsim.tables.files import FileOptions, Table, read_table, select
from fedsim.tables.labels import site_key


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
    read: Callable[[Path, tuple[str, ...], FileOptions], Table] = field(default=read_table)

    def load(self, columns: Sequence[str], dataset: str) -> Table:
        if self.site_column is None:
            return self.read(self.path, tuple(columns), self.options)
        table = self.read(self.path, (self.site_column, *columns), self.options)
        codes, names = pd.factorize(table.frame[self.site_column])
        own = np.array([site_key(name) == site_key(self.site) for name in names] + [False])
        return replace(table, frame=table.frame[own[codes]])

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
