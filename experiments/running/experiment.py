"""An experiment: a scenario and study settings, crossed into cells."""

import inspect
import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike
from pydantic import Field, PositiveInt

from estimators.learners.own import PluginLearner
from experiments.running.definitions import users_digest
from experiments.running.privacy_sweeps import with_public_domains
from experiments.scenarios.base import Scenario
from experiments.scenarios.catalogue import find_scenario, make_scenario
from fedsim import limits
from fedsim.errors import InputError, suggestion
from fedsim.kernel.seeds import derive_seed
from fedsim.kernel.settings import SettingsTable
from fedsim.optimizers.base import Optimizer
from fedsim.protocols.plugin.protocol import PluginProtocol
from fedsim.study.loading import load_study, locate_code, merge, nested
from fedsim.study.schema import Study
from fedsim.study.settings_files import Settings, read_toml, validate
from fedsim.study.specs import in_words
from fedsim.study.user_code import instances_in

_PLUGINS = Optimizer | PluginProtocol | PluginLearner
_SECTIONS = [name for name in Study.model_fields if name != "format"]


class ExperimentFile(SettingsTable):
    """The keys of an experiment file, other than the sections of a study."""

    format: Literal[1] = 1
    scenario: dict[str, Any]
    replicates: PositiveInt = 100
    seed: int = 1
    grid: dict[str, Any] = Field(default_factory=dict)
    methods: dict[str, dict[str, Any]] = Field(default_factory=dict)
    truth: dict[str, float | list[float] | list[list[float]]] = Field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Cell:
    """One combination of settings. Cells with equal `parameters` analyse the same data."""

    name: str
    factors: dict[str, Any]
    parameters: dict[str, Any]
    scenario: Scenario
    study: Study
    truth: Mapping[str, ArrayLike]
    seed: int
    stated: Collection[str]  # the truths that the experiment itself gives, for its own settings

    @property
    def runs_plugin(self) -> bool:
        """Whether its protocol is the user's own, whose quantities stand in for the effects."""
        return "protocol" in self.study.federation.plugins

    def dataset(self, index: int) -> str:
        """The seed of a replicate's data, as text."""
        return f"{derive_seed(self.seed, _canonical(self.parameters), index):019d}"


@dataclass(frozen=True, eq=False)
class Experiment:
    """`identity` has its settings as plain data, and `definitions` a digest of the user's code."""

    name: str
    replicates: int
    cells: tuple[Cell, ...]
    identity: dict[str, Any]
    definitions: str

    def cell(self, name: str | None) -> Cell:
        names = [cell.name for cell in self.cells]
        if name not in names and (name is not None or len(names) > 1):
            raise InputError(f"Name a cell of the experiment: {'; '.join(names)}.")
        return self.cells[names.index(name) if name else 0]


def _is_file(source: Any) -> bool:
    return isinstance(source, Path) or (isinstance(source, str) and source.endswith(".toml"))


def _folder_of(source: Any) -> Path:
    return Path(source).resolve().parent if _is_file(source) else Path.cwd()


def experiment_settings(source: Any, changes: Mapping[str, Any]) -> Settings:
    """The settings of an experiment file, or of a bare scenario, with some changes laid over."""
    if _is_file(source):
        settings = read_toml(Path(source))
    elif isinstance(source, str):
        settings = {"scenario": source}
    else:
        settings = {"scenario": getattr(source, "__name__", type(source).__name__)}
    if isinstance(settings.get("scenario"), str):
        settings["scenario"] = {"name": settings["scenario"]}
    return locate_code(merge(settings, changes), _folder_of(source))


def load_experiment(source: Any, changes: Mapping[str, Any], scored: bool = True) -> Experiment:
    """From an experiment file, a scenario's name, or a scenario of the user's own. Unless it is
    `scored`, its truth is not worked out."""
    settings = experiment_settings(source, changes)
    for key in settings.keys() - {*_SECTIONS, *ExperimentFile.model_fields}:
        raise InputError(
            f"Unknown key `{key}`.{suggestion(key, [*_SECTIONS, *ExperimentFile.model_fields])}"
        )
    own = validate(
        ExperimentFile, {key: value for key, value in settings.items() if key not in _SECTIONS}
    )
    name = str(own.scenario.get("name"))
    maker = find_scenario(name, _folder_of(source)) if isinstance(source, str | Path) else source
    base = {key: value for key, value in settings.items() if key in (*_SECTIONS, "scenario")}
    cells = tuple(_cells(own, base, maker, name, scored))
    identity = {
        "scenario": name,
        "code": _code_digest(maker),
        "seed": own.seed,
        "truth": own.truth,
        "cells": {
            cell.name: {
                "parameters": cell.parameters,
                "study": cell.study.model_dump(mode="json", exclude_defaults=True),
            }
            for cell in cells
        },
    }
    if own.replicates * len(cells) > limits.REPLICATES:
        raise InputError(
            f"{own.replicates * len(cells):,} replicates are over the limit of "
            f"{limits.REPLICATES:,}, counting every cell. Ask for fewer."
        )
    plugins = (instance for cell in cells for _, instance in instances_in(cell.study))
    definitions = users_digest([maker, *plugins])
    return Experiment(name, own.replicates, cells, json.loads(_canonical(identity)), definitions)


def _cells(
    own: ExperimentFile, base: Settings, maker: Any, name: str, scored: bool
) -> Iterator[Cell]:
    axes = dict(_axes(own.grid))
    truths: dict[str, Mapping[str, ArrayLike]] = {}
    for method, values in product(own.methods or {"": {}}, product(*axes.values())):
        factors = dict(zip(axes, values, strict=True))
        settings = merge(base, own.methods.get(method, {}))
        for key, value in factors.items():
            settings = merge(settings, nested(key, value))
        parameters = {
            key: value for key, value in settings.pop("scenario").items() if key != "name"
        }
        scenario = make_scenario(maker, parameters)
        study = load_study(scenario.study(), with_public_domains(scenario, settings))
        if _canonical(parameters) not in truths:
            truths[_canonical(parameters)] = {**scenario.truth(), **own.truth} if scored else {}
        words = [method] * bool(method) + [f"{k}={_as_text(v)}" for k, v in factors.items()]
        factors |= {"method": method} if method else {}
        truth = truths[_canonical(parameters)]
        title = ", ".join(words) or name
        yield Cell(title, factors, parameters, scenario, study, truth, own.seed, set(own.truth))


def _axes(grid: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for key, values in grid.items():
        if isinstance(values, Mapping):
            yield from _axes(values, f"{prefix}{key}.")
        elif (
            isinstance(values, list | tuple)
            and values
            and len(set(map(_as_text, values))) == len(values)
        ):
            yield prefix + key, list(values)
        else:
            raise InputError(f"`grid.{prefix}{key}` must be a list of distinct values.")


def _as_text(value: Any) -> str:
    """A value of the grid, which may be a plug-in."""
    is_plugin = isinstance(value, _PLUGINS)
    return in_words(value) if is_plugin else str(value)


def _canonical(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=repr)


def _code_digest(maker: Any) -> str:
    """Of a scenario's own source alone. Run folders of format 1 have no other."""
    thing = maker if callable(maker) else type(maker)
    if getattr(thing, "__module__", "functools").split(".")[0] in ("experiments", "functools"):
        text = "" if callable(maker) else repr(maker)
    else:
        parts = vars(thing).values() if inspect.isclass(thing) else [thing]
        text = "".join(_source(part) for part in parts if inspect.isfunction(part))
        text += "" if callable(maker) else _canonical(vars(maker))
    return sha256(text.encode()).hexdigest()[:16]


def _source(function: Any) -> str:
    try:
        return inspect.getsource(function)
    except OSError:  # typed at a prompt, or generated
        code = function.__code__
        return code.co_code.hex() + repr([c for c in code.co_consts if not inspect.iscode(c)])
