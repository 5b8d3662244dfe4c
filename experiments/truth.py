"""A scenario's truth, lined up with what one analysis estimated."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand import EFFECTS
from estimators.layout import Layout
from experiments.experiment import Cell
from fedsim.errors import InputError


@dataclass(frozen=True, eq=False)
class Truth:
    """`sources` are the scenario's own, by axis: outcome sources first."""

    cell: Cell
    sources: tuple[tuple[str, ...], ...]
    layout: Layout

    def of(self, name: str) -> FloatArray | None:
        """A θ or an effect as (units…, horizons), or None where the scenario does not settle it."""
        known, study, own = self.cell.truth, self.cell.study, self.cell.scenario.study()
        if name not in known:
            sides = [self.of(theta) for theta in EFFECTS[name].labels] if name in EFFECTS else []
            plus, minus = sides or (None, None)
            return None if plus is None or minus is None else plus - minus
        grid = own.get("followup", {}).get("grid", study.followup.grid)
        times = [study.followup.times[horizon - 1] for horizon in self.layout.horizons]
        if not self._same_estimand() or not set(times) <= set(grid):
            return None
        shape = (*map(len, self.sources), len(grid))
        try:
            values = np.broadcast_to(known[name], shape)[..., [grid.index(time) for time in times]]
        except ValueError:
            raise InputError(
                f"The scenario's truth for {name} does not broadcast to {shape}."
            ) from None
        for axis, units in enumerate(reversed(self.layout.suppliers.values())):
            members = [site for unit in units for site in unit.sites]
            values = values.take([self.sources[axis].index(site) for site in members], axis=axis)
            if len(members) > len(units):  # a pool has one truth only if its sites agree
                if np.ptp(values, axis=axis).max() > 1e-9:
                    return None
                values = values.take([0], axis=axis)
        return values

    def mean(self, name: str) -> FloatArray | None:
        """The weighted mean over sources, by horizon."""
        values = self.of(name)
        if values is not None:
            for shares in self.layout.shares_by_role:
                values = np.tensordot(np.array(shares), values, axes=1)
        return values

    def _same_estimand(self) -> bool:
        study, own = self.cell.study, self.cell.scenario.study()
        defining = {
            "data": ("target",),
            "variables": (
                "treatment",
                "treated",
                "control",
                "mediators",
                "later_mediators",
                "event_value",
            ),
            "followup": ("landmark",),
        }
        return all(
            str(own[section].get(key) or "").removesuffix(".0")
            == str(getattr(getattr(study, section), key) or "").removesuffix(".0")
            for section, keys in defining.items()
            for key in keys
            if section in own
        )
