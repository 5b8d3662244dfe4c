"""The keys that say where the rows are, and how they become one row a patient."""

from itertools import pairwise
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from fedsim import limits
from fedsim.kernel.settings import SettingsTable
from fedsim.study.fields import Label, Labels, Sites, listed
from fedsim.tables.labels import site_key

Pick = Literal["last", "first", "mean", "min", "max"]


SOURCE_KEYS = ("sources", "outcome_sources", "mediator_sources", "later_mediator_sources")


class FileSettings(SettingsTable):
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    date_format: str | None = None
    where: dict[str, Labels] | None = None


class SiteSettings(FileSettings):
    """How one site's file differs from the study's terms. Each key is a column of the study."""

    columns: dict[str, str] = {}
    recode: dict[str, dict[Label, Label]] = {}
    multiply: dict[str, float] = {}
    unweighted: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, factor in self.multiply.items():
            if not factor:
                raise ValueError(f"`multiply` would make all of '{name}' zero; give its factor")
        return self


class TableSettings(FileSettings):
    """A further table. Without a file of its own, it is the main one again."""

    file: Path | None = None
    files: dict[Label, Path] | None = None
    id: str | None = None
    row_time: str | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.file and self.files:
            raise ValueError("give one of `file` and `files`")
        return self


class DataSettings(FileSettings):
    file: Path | None = None
    files: dict[Label, Path] | None = None
    site: str | None = None
    merge: dict[Label, Sites] = {}
    row_time: str | None = None
    tables: dict[str, TableSettings] = {}
    target: Label | Sites | None = None
    sources: Sites | None = None
    outcome_sources: Sites | None = None
    mediator_sources: Sites | None = None
    later_mediator_sources: Sites | None = None
    nodes: dict[Label, str] = {}
    sites: dict[Label, SiteSettings] = {}

    @property
    def targets(self) -> tuple[str, ...]:
        """Those that the study names."""
        return tuple(filter(None, listed(self.target)))

    @property
    def named_sources(self) -> list[str]:
        """Those that the study lists for any role."""
        return [site for key in SOURCE_KEYS for site in getattr(self, key) or ()]

    def of_site(self, site: str) -> SiteSettings:
        """A site's own settings, with the study's where it has none."""
        own = next((s for name, s in self.sites.items() if site_key(name) == site_key(site)), None)
        common = {key: getattr(self, key) for key in FileSettings.model_fields}
        return SiteSettings(**common | (own.model_dump(exclude_none=True) if own else {}))


class Derived(SettingsTable):
    """A column that each site makes. A value is picked first, and then compared or put in bands."""

    column: str
    table: str | None = None
    window: tuple[float, float] | None = None
    pick: Pick | None = None
    by: float | None = None
    cuts: list[float] | None = Field(None, min_length=1, max_length=limits.CATEGORIES - 1)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.window and self.window[0] > self.window[1]:
            raise ValueError("`window` must be [FROM, TO], with the earlier time first")
        if self.cuts and any(later <= earlier for earlier, later in pairwise(self.cuts)):
            raise ValueError("`cuts` must increase")
        if self.cuts and self.by is not None:
            raise ValueError("`by` gives yes or no, which `cuts` cannot divide; keep one of them")
        return self
