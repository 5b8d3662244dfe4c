"""A scenario's truth, lined up with what one analysis estimated."""

from dataclasses import dataclass, field
from typing import cast

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.effects import EFFECTS
from estimators.estimand.layout import Layout, Unit
from experiments.running.experiment import Cell
from experiments.scenarios.base import NEW_SITE
from fedsim.errors import InputError
from fedsim.study.columns import derivation
from fedsim.study.data import DataSettings, Derived
from fedsim.study.schema import Study, Visit
from fedsim.study.settings_files import Settings
from fedsim.tables.labels import fold

_ROLES = ("treatment", "treated", "control", "mediators", "later_mediators")
_ENDINGS = ("event_value", "competing_value")


@dataclass(frozen=True, eq=False)
class Truth:
    """`sources` are the scenario's own, outcome sources first. `prefix` picks the event, and
    any subgroup."""

    cell: Cell
    sources: tuple[tuple[str, ...], ...]
    layout: Layout
    prefix: str = ""
    _lined_up: dict[str, FloatArray | None] = field(default_factory=dict, init=False)

    def of(self, name: str) -> FloatArray | None:
        """A θ or an effect as (units…, times), or None where the scenario does not settle it.

        With curves, the times are all of the study's, whichever of them have an estimate.
        """
        if name not in self._lined_up:
            self._lined_up[name] = self._line_up(name)
        return self._lined_up[name]

    def _line_up(self, name: str) -> FloatArray | None:
        known = self.cell.truth
        study = self.cell.study
        own = self.cell.scenario.study()
        if self.prefix + name not in known:
            sides = [self.of(theta) for theta in EFFECTS[name].labels] if name in EFFECTS else []
            plus, minus = sides or (None, None)
            return None if plus is None or minus is None else plus - minus
        grid = own.get("followup", {}).get("grid", study.followup.grid)
        times = study.followup.times if len(self.layout.horizons) > 1 else study.followup.times[-1:]
        applies = self.prefix + name in self.cell.stated or _keeps_estimand(own, study)
        if not applies or not set(times) <= set(grid):
            return None
        shape = (*map(len, self.sources), len(grid))
        try:
            values = np.broadcast_to(known[self.prefix + name], shape)[
                ..., [grid.index(time) for time in times]
            ]
        except ValueError:
            raise InputError(
                f"The scenario's truth for {name} does not broadcast to {shape}."
            ) from None
        for axis, units in enumerate(reversed(self.layout.suppliers.values())):
            of_units = [_of_unit(values, axis, unit, self.sources[axis]) for unit in units]
            if any(each is None for each in of_units):
                return None
            values = np.stack(cast(list[FloatArray], of_units), axis=axis)
        return self._on_scale(name, values)

    def of_new_sites(self, effect: str) -> FloatArray | None:
        """The own effects of many sites at the horizon, where the scenario samples its sites."""
        study = self.cell.study
        known = self.cell.truth.get(self.prefix + NEW_SITE + effect)
        if known is None or self.of(effect) is None:
            return None
        grid = self.cell.scenario.study().get("followup", {}).get("grid", study.followup.grid)
        values = np.asarray(known, dtype=float)
        if values.shape[1:] != (len(grid),):
            raise InputError(f"The scenario's {NEW_SITE}{effect} must be (sites, {len(grid)}).")
        return self._on_scale(effect, values[:, grid.index(study.followup.times[-1])])

    def _on_scale(self, name: str, values: FloatArray) -> FloatArray:
        study = self.cell.study
        own = self.cell.scenario.study().get("analysis", {})
        if study.has_competing_event or study.scale == own.get("scale", "survival"):
            return values
        return -values if name in EFFECTS else 1.0 - values

    def mean(self, name: str, by_role: list[list[float]] | None = None) -> FloatArray | None:
        """The weighted mean over sources, by horizon; by default with the study's weights."""
        values = self.of(name)
        if values is not None:
            for shares in by_role or self.layout.shares_by_role:
                values = np.tensordot(np.array(shares), values, axes=1)
        return values


def _keeps_estimand(own: Settings, study: Study) -> bool:
    """Whether a study still asks what a scenario's `own` one does. It may change covariates and
    weights, since their bias is what a simulation is for. A section that the scenario leaves to the
    experiment is taken to suit its truth."""
    if "data" in own and _population(DataSettings(**own["data"])) != _population(study.data):
        return False
    if "variables" in own and not _has_same_roles(own, study):
        return False
    if "followup" not in own:
        return True
    landmark = own["followup"].get("landmark") or None
    entry = None if own["followup"].get("early_events") == "include" else landmark
    return (landmark, entry) == (study.followup.landmark or None, study.entry or None)


def _population(data: DataSettings) -> tuple[object, ...]:
    """The target, and the rows that are kept."""
    filters = {site: each.where for site, each in data.sites.items() if each.where is not None}
    return data.targets, data.where or None, filters


def _has_same_roles(own: Settings, study: Study) -> bool:
    """The same columns, made and read in the same way."""
    variables = study.variables
    given = own["variables"]
    if [Visit(**each) for each in given.get("visits", ())] != variables.visits:
        return False
    for key in (*_ROLES, *_ENDINGS, *given.keys() & {"time", "event"}):
        if _as_text(given.get(key)) != _as_text(getattr(variables, key)):
            return False
    made = {fold(name): Derived(**how) for name, how in own.get("derive", {}).items()}
    defining = set(variables.columns) - set(variables.covariates)
    return all(made.get(fold(name)) == derivation(study, name) for name in defining)


def _as_text(value: object) -> str:
    return str(value or "").removesuffix(".0")


def _of_unit(
    values: FloatArray, axis: int, unit: Unit, sources: tuple[str, ...]
) -> FloatArray | None:
    """A pool of small sites stands for their weighted mean. Any other has one truth only if its
    sites agree."""
    own = np.moveaxis(values, axis, 0)[[sources.index(site) for site in unit.sites]]
    if unit.members:
        return np.tensordot([member.share for member in unit.members], own, axes=1)
    return own[0] if np.ptp(own, axis=0).max() <= 1e-9 else None
