"""An estimand as a chain of groups, and the cells that an analysis reports.

Stage 0 supplies the first block of mediators, and the last stage supplies the hazard. Each stage
has a list of units: single sites, or one pool. Arrays over the chain have one axis per stage,
then the horizons, then rows or parameters.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.cohort import Column

Arms = tuple[int, ...]  # the arm of each stage
Selection = tuple[slice, ...]  # some units of each stage

_EFFECTS = {
    "nie1": ("a1_m1", "a1_m0"),
    "nie0": ("a0_m1", "a0_m0"),
    "nde1": ("a1_m1", "a0_m1"),
    "nde0": ("a1_m0", "a0_m0"),
    "total": ("a1_m1", "a0_m0"),
}
PATH_EFFECTS = {
    "nie1_first": ("a1_m1", "a1_m01"),
    "nie1_second": ("a1_m01", "a1_m0"),
    "nie0_first": ("a0_m10", "a0_m0"),
    "nie0_second": ("a0_m1", "a0_m10"),
}
EFFECTS = _EFFECTS | PATH_EFFECTS
"""Each effect as a difference of two θ. "a1_m01" has treatment 1, M₁ as under 0, M₂ as under 1."""


def arms_of(name: str, stages: int) -> Arms:
    """The arms that a θ's name stands for."""
    mediators = name[4:] if len(name) > 5 else name[4] * (stages - 1)
    return (*map(int, mediators), int(name[1]))


@dataclass(frozen=True, eq=False)
class Chain:
    """What is estimated. Everything in it is public."""

    columns: tuple[Column, ...]
    stages: tuple[tuple[str, ...], ...]
    shares: tuple[tuple[float, ...], ...]  # each unit's weight in the mean over its stage
    thetas: tuple[str, ...]
    horizons: tuple[int, ...]  # in intervals, ascending; the last is the main one
    classes: tuple[Mapping[str, tuple[int, ...]], ...]  # by depth: a unit's classes in U or V
    arm_rows: Mapping[str, tuple[int, int]]
    target_rows: int

    @property
    def outcome_stage(self) -> int:
        return len(self.stages) - 1

    @cached_property
    def arms(self) -> tuple[Arms, ...]:
        return tuple(arms_of(name, len(self.stages)) for name in self.thetas)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.stages))

    @property
    def size(self) -> int:
        """How many cells there are: every θ and pair at the main horizon, then every mean."""
        return self._pair_cells.size + self._mean_cells.size

    def select(self, stage: int | None = None, unit: int = 0) -> Selection:
        """All units, or one unit at one stage with all units at the others."""
        stages = range(len(self.stages))
        return tuple(slice(unit, unit + 1) if j == stage else slice(None) for j in stages)

    def shape_of(self, selection: Selection) -> tuple[int, ...]:
        return tuple(self._pair_shares[selection].shape)

    def cells(self, theta: int, selection: Selection) -> IntArray:
        """The cells that some pairs of one θ bear on, in the order of `to_cells`."""
        return np.concatenate([self._pair_cells[theta][selection].ravel(), self._mean_cells[theta]])

    def to_cells(self, values: FloatArray, selection: Selection) -> FloatArray:
        """Reduce (units…, horizons, anything) to (cells, anything)."""
        shares = self._pair_shares[selection]
        full = np.broadcast_to(values, (*shares.shape, len(self.horizons), values.shape[-1]))
        flat = full.reshape(shares.size, *full.shape[-2:])
        return np.concatenate([flat[:, -1], np.tensordot(shares.ravel(), flat, axes=1)])

    def vector(self, theta: FloatArray) -> FloatArray:
        """All cells of a (θ, units…, horizons) array."""
        result = np.empty(self.size)
        for index, values in enumerate(theta):
            reduced = self.to_cells(values[..., None], self.select())
            result[self.cells(index, self.select())] = reduced[:, 0]
        return result

    def cells_touching(self, selections: list[Selection]) -> IntArray:
        """The sorted cells that any of some selections bears on."""
        found = [self.cells(i, chosen) for i in range(len(self.thetas)) for chosen in selections]
        return np.unique(np.concatenate(found)) if found else np.zeros(0, dtype=np.int64)

    @cached_property
    def _pair_shares(self) -> FloatArray:
        return reduce(np.multiply.outer, map(np.array, self.shares))

    @cached_property
    def _pair_cells(self) -> IntArray:
        """Numbered with the outcome source first, as results show them."""
        count = len(self.thetas) * int(np.prod(self.shape))
        shown = np.arange(count).reshape(len(self.thetas), *self.shape[::-1])
        return shown.transpose(0, *range(len(self.shape), 0, -1))

    @cached_property
    def _mean_cells(self) -> IntArray:
        count = len(self.thetas) * len(self.horizons)
        return self._pair_cells.size + np.arange(count).reshape(len(self.thetas), -1)
