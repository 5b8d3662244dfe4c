"""What is reported of a subgroup: two means over the sources, at the main horizon alone."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property, lru_cache, reduce

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.estimand.layout import Layout, UnitSelection
from estimators.estimand.subgroup import Subgroup

Shares = list[list[float]]


class Over(IntEnum):
    """The sources of each mean. Levels are compared over those that serve them all, so that a
    difference between sources is not taken for one between levels."""

    ITS_SOURCES = 0
    COMMON_SOURCES = 1


def serving_shares(layout: Layout, subgroups: Sequence[Subgroup]) -> Shares | None:
    """The weights by role of the units that serve all of some subgroups, if each role has any."""
    found = []
    for units in layout.units_by_role:
        shares = [x.share * all(each.is_served_by(x.sites) for each in subgroups) for x in units]
        if not sum(shares):
            return None
        found.append([share / sum(shares) for share in shares])
    return found


def levels_beside(layout: Layout, subgroup: Subgroup) -> list[Subgroup]:
    """Those of its covariate that have an estimate."""
    levels = (each for each in layout.subgroups if each.variable == subgroup.variable)
    return [each for each in levels if serving_shares(layout, [each])]


@dataclass(frozen=True, eq=False, kw_only=True)
class SubgroupLayout(Layout):
    """Its vector has no pairs, and its means run along `Over` in place of the horizons."""

    subgroup: Subgroup

    @cached_property
    def averages(self) -> FloatArray:
        """Each pair's weight in each mean, as (`Over`, units…); zero for a mean without sources."""
        found = np.zeros((len(Over), *self.shape))
        for over, served in zip(
            Over, ([self.subgroup], levels_beside(self, self.subgroup)), strict=True
        ):
            if shares := serving_shares(self, served):
                found[over] = reduce(np.multiply.outer, map(np.array, reversed(shares)))
        return found

    def positions(self, estimand: int, selection: UnitSelection) -> IntArray:
        return self._mean_positions[estimand]

    def reported(self, values: FloatArray, selection: UnitSelection) -> FloatArray:
        averages = self.averages[(slice(None), *selection)]
        main = np.broadcast_to(values, (*averages.shape[1:], len(self.horizons), values.shape[-1]))
        return np.tensordot(averages, main[..., -1, :], axes=len(selection))

    @cached_property
    def _pair_positions(self) -> IntArray:
        return np.zeros(0, dtype=np.int64)

    @cached_property
    def _mean_positions(self) -> IntArray:
        return np.arange(len(self.estimands) * len(Over)).reshape(-1, len(Over))


def reported_of(layout: Layout, subgroup: Subgroup | None) -> Layout:
    """The layout of what is reported of a subgroup, or without one of everyone."""
    return layout if subgroup is None else _of_subgroup(layout, subgroup)


@lru_cache(maxsize=64)
def _of_subgroup(layout: Layout, subgroup: Subgroup) -> SubgroupLayout:
    shared = {field.name: getattr(layout, field.name) for field in fields(Layout)}
    return SubgroupLayout(**shared, subgroup=subgroup)
