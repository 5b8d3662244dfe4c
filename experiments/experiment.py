"""An experiment: a scenario and study settings, crossed into cells."""

import inspect
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, PositiveInt

from estimators.arrays import FloatArray
from experiments.scenarios.base import Scenario
from experiments.scenarios.catalogue import find_scenario, make_scenario
from fedsim.errors import InputError, suggestion
from fedsim.seeds import derive_seed
from fedsim.study.loading import (
    Settings,
    load_study,
    locate_code,
    merge,
    nested,
    read_toml,
    validate,
)
from fedsim.study.schema import Section, Study

_SECTIONS = [name for name in Study.model_fields if name != "format"]


class Design(Section):
    """The keys of an experiment file, other than the sections of a study."""

    format: Literal[1] = 1
    scenario: dict[str, Any]
    replicates: PositiveInt = 100
    seed: int = 1
    grid: dict[str, Any] = Field(default_factory=dict)
    methods: dict[str, dict[str, Any]] = Field(default_factory=dict)
    truth: dict[str, float] = Field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Cell:
    """One combination of settings. Cells with equal `parameters` analyse the same data."""

    name: str
    factors: dict[str, Any]
    parameters: dict[str, Any]
    scenario: Scenario
    study: Study
    truth: Mapping[str, FloatArray | float]
    seed: int

    def dataset(self, index: int) -> str:
        """The seed of a replicate's data, as text."""
        return f"{derive_seed(self.seed, _canonical(self.parameters), index):019d}"


@dataclass(frozen=True, eq=False)
class Experiment:
    """`identity` is all that a replicate's numbers depend on, as plain data."""

    name: str
    replicates: int
    cells: tuple[Cell, ...]
    identity: dict[str, Any]

    def cell(self, name: str | None) -> Cell:
        names = [cell.name for cell in self.cells]
        if name not in names and (name is not None or len(names) > 1):
            raise InputError(f"Name a cell of the experiment: {'; '.join(names)}.")
        return self.cells[names.index(name) if name else 0]


def load_experiment(source: Any, changes: Mapping[str, Any]) -> Experiment:
    """From an experiment file, a scenario's name, or a scenario of the user's own."""
    settings, folder, maker = Settings(), Path.cwd(), None
    if isinstance(source, Path) or (isinstance(source, str) and source.endswith(".toml")):
        settings, folder = read_toml(Path(source)), Path(source).resolve().parent
    elif isinstance(source, str):
        settings["scenario"] = source
    else:
        maker, settings["scenario"] = source, getattr(source, "__name__", type(source).__name__)
    if isinstance(settings.get("scenario"), str):
        settings["scenario"] = {"name": settings["scenario"]}
    settings = locate_code(merge(settings, changes), folder)
    for key in settings.keys() - {*_SECTIONS, *Design.model_fields}:
        raise InputError(
            f"Unknown key `{key}`.{suggestion(key, [*_SECTIONS, *Design.model_fields])}"
        )
    design = validate(
        Design, {key: value for key, value in settings.items() if key not in _SECTIONS}
    )
    name = str(design.scenario.get("name"))
    maker = find_scenario(name, folder) if maker is None else maker
    base = {key: value for key, value in settings.items() if key in (*_SECTIONS, "scenario")}
    cells = tuple(_cells(design, base, maker, name))
    identity = {
        "scenario": name,
        "code": _code_digest(maker),
        "seed": design.seed,
        "truth": design.truth,
        "cells": {
            cell.name: {
                "parameters": cell.parameters,
                "study": cell.study.model_dump(mode="json", exclude_defaults=True),
            }
            for cell in cells
        },
    }
    return Experiment(name, design.replicates, cells, json.loads(_canonical(identity)))


def _cells(design: Design, base: Settings, maker: Any, name: str) -> Iterator[Cell]:
    axes = dict(_axes(design.grid))
    truths: dict[str, Mapping[str, FloatArray | float]] = {}
    for method, values in product(design.methods or {"": {}}, product(*axes.values())):
        factors = dict(zip(axes, values, strict=True))
        settings = merge(base, design.methods.get(method, {}))
        for key, value in factors.items():
            settings = merge(settings, nested(key, value))
        parameters = {
            key: value for key, value in settings.pop("scenario").items() if key != "name"
        }
        scenario = make_scenario(maker, parameters)
        study = load_study(scenario.study(), settings)
        if _canonical(parameters) not in truths:
            truths[_canonical(parameters)] = {**scenario.truth(), **design.truth}
        words = [method] * bool(method) + [f"{key}={value}" for key, value in factors.items()]
        factors |= {"method": method} if method else {}
        truth = truths[_canonical(parameters)]
        yield Cell(
            ", ".join(words) or name, factors, parameters, scenario, study, truth, design.seed
        )


def _axes(grid: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    for key, values in grid.items():
        if isinstance(values, Mapping):
            yield from _axes(values, f"{prefix}{key}.")
        elif (
            isinstance(values, list | tuple)
            and values
            and len(set(map(str, values))) == len(values)
        ):
            yield prefix + key, list(values)
        else:
            raise InputError(f"`grid.{prefix}{key}` must be a list of distinct values.")


def _canonical(value: Any) -> str:
    return json.dumps(value, sort_keys=True, default=repr)


def _code_digest(maker: Any) -> str:
    """Tells one version of a user's scenario from another."""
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
