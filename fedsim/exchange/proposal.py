"""A proposal: the study less its paths, the fedsim that is to run it, and everyone's keys."""

import json
from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

import estimators
from fedsim.errors import InputError
from fedsim.exchange.identities import Hex, PublicKeys
from fedsim.kernel.settings import SettingsTable
from fedsim.study.settings_files import read_toml, validate

PROPOSAL = "proposal.toml"
ANALYST_KEY = "analyst.secret"


@cache
def code_digest() -> str:
    """Of the source that sites and the coordinator run, whatever its line endings."""
    digest = sha256()
    for root in (Path(estimators.__file__).parent, Path(__file__).parents[1]):
        for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("*.py")):
            digest.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


class Software(SettingsTable):
    version: str
    code: Hex

    @classmethod
    def installed(cls) -> "Software":
        return cls(version=version("fedsim-mediation"), code=code_digest())

    def __str__(self) -> str:
        return f"fedsim {self.version} (code {self.code[:8]})"


class Proposal(SettingsTable):
    """`own_tables` are the further tables that lie in files of their own at a site."""

    format: Literal[1] = 1
    software: Software
    analyst: PublicKeys
    sites: dict[str, PublicKeys]
    own_tables: list[str] = Field(default_factory=list)
    study: dict[str, Any]

    @cached_property
    def digest(self) -> str:
        """Of what it says, so that comments and line endings do not matter."""
        return sha256(json.dumps(self.model_dump(mode="json")).encode()).hexdigest()

    def require_same_software(self) -> None:
        if self.software != Software.installed():
            raise InputError(
                f"The proposal is for {self.software}, but this is {Software.installed()}. Install "
                "that one, or have the analyst propose again with this."
            )

    def code_named(self, with_optimizer: bool = False) -> list[str]:
        """Its plug-ins. An optimiser runs at the coordinator alone."""
        federation = self.study.get("federation")
        parts = [self.study.get("learners")]
        if isinstance(federation, Mapping):
            parts += [
                federation.get("protocol"),
                federation.get("optimizer") if with_optimizer else None,
            ]
        return list(dict.fromkeys(_references(parts)))


def names_a_file(reference: str) -> bool:
    """Whether code is named as "file.py:Name", and not by an installed module."""
    return reference.rpartition(":")[0].endswith(".py")


def _references(value: Any) -> Iterator[str]:
    """Every text that could name code. A built-in's name has no colon."""
    if isinstance(value, Mapping):
        for key, inner in value.items():
            if key in ("estimator", "plugin") and isinstance(inner, str):
                yield inner
            elif key != "params":
                yield from _references(inner)
    elif isinstance(value, list):
        yield from (name for inner in value for name in _references(inner))
    elif isinstance(value, str) and ":" in value:
        yield value


def is_proposal(path: Path) -> bool:
    return {"analyst", "study"} <= read_toml(path).keys()


def read_proposal(path: Path) -> Proposal:
    if not is_proposal(path):
        raise InputError(f"{path} is no proposal. Make one with `fedsim propose`.")
    settings = read_toml(path)
    if settings.get("format") != 1:
        raise InputError(f"{path} was written by a later fedsim. Upgrade to read it.")
    return validate(Proposal, settings)
