"""How a study names a learner, an optimiser or a protocol."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from fedsim import limits
from fedsim.kernel.settings import SettingsTable


def in_words(instance: Any) -> str:
    """An object and its settings, without the address that the default `repr` holds."""
    if repr(instance) != object.__repr__(instance):
        return " ".join(repr(instance).split()).rpartition("<locals>.")[2]
    settings = ", ".join(f"{key}={value!r}" for key, value in vars(instance).items())
    return f"{type(instance).__name__}({settings})"


class PluginSpec(SettingsTable):
    """An optimiser or a protocol of the user's own."""

    plugin: str
    params: dict[str, Any] | None = None
    instance: Any = Field(None, exclude=True)

    @property
    def name(self) -> str:
        """What tables call it: its class, with any settings."""
        if not re.fullmatch(r".+:\w+", self.plugin):
            return self.plugin.removesuffix("()")
        settings = ", ".join(f"{key}={value!r}" for key, value in (self.params or {}).items())
        return self.plugin.rpartition(":")[2] + f"({settings})" * bool(settings)


def as_choice(value: Any, built_in: Collection[str]) -> str | PluginSpec:
    """A built-in's name, or a plug-in: as "file.py:Name", a table, a class or an object."""
    if isinstance(value, PluginSpec) or (isinstance(value, str) and value in built_in):
        return value
    if isinstance(value, str) and ":" in value:
        return PluginSpec(plugin=value)
    if isinstance(value, Mapping) and "plugin" in value and set(value) <= {"plugin", "params"}:
        return PluginSpec(**value)
    if isinstance(value, str | Mapping) or not hasattr(value, "__dict__"):
        raise ValueError(
            f'choose from {", ".join(built_in)}, or give a plug-in as "file.py:Name" or as a '
            "table of `plugin` and `params`"
        )
    instance = value() if isinstance(value, type) else value
    return PluginSpec(plugin=in_words(instance), instance=instance)


OPTIMIZERS = ("newton", "fedavg", "scaffold")
PROTOCOLS = ("full", "oneshot")
OptimizerChoice = Annotated[str | PluginSpec, BeforeValidator(lambda v: as_choice(v, OPTIMIZERS))]
ProtocolChoice = Annotated[str | PluginSpec, BeforeValidator(lambda v: as_choice(v, PROTOCOLS))]


class LearnerSpec(SettingsTable):
    kind: Literal[
        "glm", "ridge", "splines", "stepwise", "boosting", "forest", "honest_forest",
        "econml_forest", "choice", "stack", "custom",
    ]  # fmt: skip
    penalty: NonNegativeFloat | Literal["auto"] | None = None
    interactions: int | None = Field(None, ge=0, le=limits.INTERACTIONS)
    max_terms: PositiveInt | None = None
    threshold: PositiveFloat | None = None
    trees: int | None = Field(None, ge=1, le=limits.TREES)
    leaves: int | None = Field(None, ge=2)
    depth: PositiveInt | None = None
    learning_rate: PositiveFloat | None = None
    min_leaf: PositiveInt | None = None
    candidates: list["LearnerSpec"] | None = Field(None, min_length=1)
    estimator: str | None = None
    params: dict[str, Any] | None = None
    instance: Any = Field(None, exclude=True)

    def with_candidates(self) -> Iterator["LearnerSpec"]:
        """This learner, and all that it chooses among."""
        yield self
        for candidate in self.candidates or ():
            yield from candidate.with_candidates()

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"kind": "custom", "estimator": value} if ":" in value else {"kind": value}
        if hasattr(value, "fit"):
            instance = value() if isinstance(value, type) else value
            return {"kind": "custom", "estimator": in_words(instance), "instance": instance}
        return value
