"""A site's own folder: its settings, keys, approvals, runs, accounts and ledger."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import tomli_w
from pydantic import Field

from fedsim.errors import InputError
from fedsim.exchange.identities import CARD, Card, PrivateKeys
from fedsim.intake.policy_files import policy_of_named_file
from fedsim.kernel.policy import Policy
from fedsim.kernel.settings import SettingsTable
from fedsim.storage.atomic import write_atomically
from fedsim.storage.locks import locked
from fedsim.storage.state import STATE_VARIABLE
from fedsim.study.data import SiteSettings
from fedsim.study.settings_files import read_toml, validate
from fedsim.tables.labels import site_name
from fedsim.transports.workers import environment

SETTINGS = "site.toml"
_KEY = "site.secret"

_GUIDE = """
# Where the study's columns are called or coded otherwise here. See docs/steward.md.
# [mapping]
# encoding = "cp1252"
# columns = { age = "ALTER" }
# recode = { sex = { "1" = "m", "2" = "f" } }
# multiply = { months = 0.03285 }

# The stricter of these rules, a policy beside the data and the study applies.
[policy]
min_cell = 5
secure = true
allow_paper_presets = false  # under textbook and forest, a sum can rest on one patient's event
"""


class FolderPolicy(Policy):
    """The policy in a real site's folder forbids the paper's presets unless it allows them."""

    allow_paper_presets: bool = False


class NodeSettings(SettingsTable):
    """`tables` has the file of each further table, or "" where the site has none."""

    format: Literal[1] = 1
    name: str
    data: Path
    tables: dict[str, str] = Field(default_factory=dict)
    mapping: SiteSettings = SiteSettings()
    policy: FolderPolicy = FolderPolicy()


@dataclass(frozen=True)
class SiteHome:
    path: Path

    @classmethod
    def create(cls, path: Path, name: str, data: Path, tables: Mapping[str, Path]) -> "SiteHome":
        """A policy beside the data that has a secret gives the site the identity of that."""
        if (path / _KEY).exists():
            raise InputError(
                f"{path} is a site's folder already. Edit its {SETTINGS}, or choose another."
            )
        for file in (file for file in (data, *tables.values()) if not file.is_file()):
            raise InputError(f"There is no file {file}. Check the path.")
        keys = PrivateKeys(policy_of_named_file(data).secret)
        card = validate(Card, {"name": site_name(name), "keys": keys.public})
        settings: dict[str, object] = {"format": 1, "name": card.name, "data": str(data.absolute())}
        if tables:
            settings["tables"] = {key: str(file.absolute()) for key, file in tables.items()}
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(path / SETTINGS, tomli_w.dumps(settings) + _GUIDE, private=True)
        write_atomically(path / CARD, tomli_w.dumps(card.model_dump()))
        keys.write(path / _KEY)
        return cls(path)

    @cached_property
    def settings(self) -> NodeSettings:
        if not (self.path / SETTINGS).exists():
            raise InputError(f"{self.path} is no site's folder. Make one with `fedsim site init`.")
        try:
            return validate(NodeSettings, read_toml(self.path / SETTINGS))
        except InputError as error:
            raise InputError(f"{self.path / SETTINGS} is wrong. {error}") from None

    @property
    def name(self) -> str:
        return self.settings.name

    @cached_property
    def keys(self) -> PrivateKeys:
        return PrivateKeys.read(self.path / _KEY)

    def located(self, file: str | Path) -> Path:
        """A relative path starts from this folder."""
        return self.path.absolute() / Path(file).expanduser()

    def folder(self, name: str) -> Path:
        (self.path / name).mkdir(mode=0o700, exist_ok=True)
        return self.path / name

    @contextmanager
    def at_work(self) -> Iterator[None]:
        """Hold the site against a second program, with its own folder as the state folder."""
        assert self.settings
        state = {STATE_VARIABLE: str(self.folder("state").absolute())}
        with locked(self.folder("runs")), environment(state):
            yield
