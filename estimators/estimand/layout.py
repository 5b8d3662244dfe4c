"""Which sources fill each role of a chain, and where each estimate lies among all of them.

A unit is one source site, or a pool of them. Arrays over the chain have one axis for each
supplier, with a place for each of its units; then the horizons; then rows or parameters.
"""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.cohort import Column
from estimators.estimand.chain import Chain
from estimators.estimand.effects import Estimand
from estimators.estimand.pool_law import PoolLaw
from estimators.estimand.subgroup import Subgroup

UnitSelection = tuple[slice, ...]
"""Some units along each supplier's axis."""


@dataclass(frozen=True)
class Member:
    """A site within a pool. `share` is its part of the pool's."""

    share: float
    arm_rows: tuple[int, ...]
    arm_weights: tuple[float, ...] = ()

    def size(self, arm: int) -> float:
        return (self.arm_weights or self.arm_rows)[arm]


@dataclass(frozen=True)
class Unit:
    """`share` is its weight in the mean over sources, and `arm_rows` its rows by arm."""

    name: str
    sites: tuple[str, ...]
    share: float
    arm_rows: tuple[int, ...]
    members: tuple[Member, ...] = ()  # for each site, if they keep their own weights in a pool
    arm_weights: tuple[float, ...] = ()  # what those rows count for in all, where they are weighted

    def size(self, arm: int) -> float:
        return (self.arm_weights or self.arm_rows)[arm]

    @property
    def is_pool(self) -> bool:
        return len(self.sites) > 1

    def emphasis(self, site: str, arm: int) -> float:
        """What gives a site's patients, in either arm, that site's share of the unit's weight.

        It also keeps a site's mix of arms from confounding the pool.
        """
        if not self.members:
            return 1.0
        own = self.members[self.sites.index(site)]
        return own.share * self.size(arm) / own.size(arm)


@dataclass(frozen=True)
class TargetSite:
    """`size` is the sum of its sampling weights, or without any its `rows`."""

    rows: int
    size: float


@dataclass(frozen=True, eq=False)
class Layout:
    """The public shape of an analysis. Its estimands differ in their arms alone.

    The reported estimates form one vector: every θ and pair at the main horizon, then the mean of
    every θ at each horizon. A position is an index into that vector.
    """

    chain: Chain
    estimands: tuple[Estimand, ...]
    suppliers: dict[str, tuple[Unit, ...]]  # in the order of the axes
    horizons: tuple[int, ...]  # in intervals, ascending; the last is the main one. See `area`
    targets: dict[str, TargetSite]  # any of them may be a source too
    columns: tuple[Column, ...] = ()
    site_classes: dict[int, dict[str, int]] = field(default_factory=dict)  # by depth, in U or V
    subgroups: tuple[Subgroup, ...] = ()  # those that can be estimated
    has_missed: bool = False  # at some source, patients stand for others who missed a block
    pool_laws: tuple[PoolLaw, ...] = ()  # of each block of mediators, in a pool of outcome sources
    hazard_terms: tuple[tuple[Any, ...], ...] = ()  # that the sites chose for the last hazard
    has_chosen_terms: bool = False  # the default learner added to the main effects of some model
    is_blurred: bool = False  # sites add secret noise to the models that they share
    area: FloatArray | None = None
    """Each interval's weight in the restricted mean, where the horizons leave out some of the grid.
    The last horizon but one then stands for the mean of the curve under those weights."""
    mean_weights: tuple[tuple[str, int, int], ...] = ()
    """Each site, stage of follow-up and arm whose patients all count by their mean weight."""
    variance_groups: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """Each site here adds up its pairs' cross-products with a group that has other units."""

    @cached_property
    def points(self) -> tuple[int, ...]:
        """The times, in intervals, at which a curve must be worked out to give every horizon."""
        return self.horizons if self.area is None else tuple(range(1, len(self.area) + 1))

    @cached_property
    def from_points(self) -> FloatArray:
        """The matrix (horizons, points) that takes a curve at its `points` to the horizons."""
        matrix = 1.0 * np.equal.outer(self.horizons, self.points)
        if self.area is not None:
            matrix[-2] = self.area / self.area.sum()
        return matrix

    @property
    def reported_horizons(self) -> tuple[int, ...]:
        """The horizons that are times, without any that stands for the restricted mean."""
        return tuple(dict.fromkeys(self.horizons))

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """The axis of each stage."""
        order = list(self.suppliers)
        return tuple(order.index(stage.supplier) for stage in self.estimands[0].stages)

    @property
    def stages(self) -> range:
        return range(len(self.axes))

    @property
    def outcome_stage(self) -> int:
        return len(self.axes) - 1

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.suppliers.values()))

    @cached_property
    def sources(self) -> list[str]:
        """The sites that serve at some stage."""
        return sorted({site for stage in self.stages for site in self.sites_at(stage)})

    @property
    def sites(self) -> list[str]:
        """Those of the target, and then the other sources."""
        return list(dict.fromkeys([*self.targets, *self.sources]))

    @cached_property
    def target_rows(self) -> int:
        return sum(each.rows for each in self.targets.values())

    @cached_property
    def target_size(self) -> float:
        return sum(each.size for each in self.targets.values())

    def targets_of(self, subgroup: Subgroup | None) -> list[str]:
        """The target's sites, but for any that withhold a subgroup."""
        return [x for x in self.targets if subgroup is None or x not in subgroup.withheld_by]

    def target_classes(self, subgroup: Subgroup | None) -> list[int]:
        """The classes of U that make up the target."""
        return sorted({self.site_classes[0][site] for site in self.targets_of(subgroup)})

    @property
    def units_by_role(self) -> list[tuple[Unit, ...]]:
        """With the outcome sources first, as results show them."""
        return list(reversed(self.suppliers.values()))

    @property
    def shares_by_role(self) -> list[list[float]]:
        return [[unit.share for unit in units] for units in self.units_by_role]

    def units(self, stage: int) -> tuple[Unit, ...]:
        return self.suppliers[self.estimands[0].stages[stage].supplier]

    def sites_at(self, stage: int) -> list[str]:
        return [site for unit in self.units(stage) for site in unit.sites]

    def sites_before(self, stage: int) -> list[str]:
        """Those that use a stage's regression: the sites of earlier stages, and the target if no
        other regression lies between."""
        first = all(link.is_followup for link in self.chain.links[:stage])
        return [*self.targets] * first + [site for j in range(stage) for site in self.sites_at(j)]

    def pools(self, stage: int) -> list[Unit]:
        """A stage has one at most."""
        return [unit for unit in self.units(stage) if unit.is_pool]

    def units_of(self, site: str) -> dict[int, Unit]:
        """For each stage at which a site serves, its unit."""
        return self._units_by_site.get(site, {})

    def classes_of(self, unit: Unit, depth: int) -> list[int]:
        """The classes of U (depth 0) or V that make up a unit."""
        classes = self.site_classes[depth]
        return sorted({classes[site] for site in unit.sites if site in classes})

    def units_by_class(self, stage: int, depth: int, classes: int) -> FloatArray:
        """The same for each of a stage's units, as a matrix (units, classes) of zeros and ones."""
        key = (self.axes[stage], depth)
        if key not in self._units_by_class:
            matrix = np.zeros((len(self.units(stage)), classes))
            for line, unit in zip(matrix, self.units(stage), strict=True):
                line[self.classes_of(unit, depth)] = 1.0
            self._units_by_class[key] = matrix
        return self._units_by_class[key]

    @cached_property
    def _units_by_class(self) -> dict[tuple[int, int], FloatArray]:
        return {}

    @cached_property
    def every_unit(self) -> UnitSelection:
        return (slice(None),) * len(self.suppliers)

    def select(self, stage: int, unit: Unit) -> UnitSelection:
        """One unit of a stage's supplier, with every unit of the others."""
        place = self._places[self.axes[stage]][unit.name]
        selection = list(self.every_unit)
        selection[self.axes[stage]] = slice(place, place + 1)
        return tuple(selection)

    def shape_at(self, stage: int, spanning: range | None = None) -> tuple[int, ...]:
        """The shape of what one unit of a stage bears on: the units of all, or some, stages."""
        axes = set(self.axes if spanning is None else self.axes[spanning.start : spanning.stop])
        axes.discard(self.axes[stage])
        return tuple(size if axis in axes else 1 for axis, size in enumerate(self.shape))

    def shape_of(self, selection: UnitSelection) -> tuple[int, ...]:
        return tuple(self._pair_shares[selection].shape)

    @property
    def size(self) -> int:
        """How many estimates are reported."""
        return self._pair_positions.size + self._mean_positions.size

    @property
    def pair_count(self) -> int:
        """How many of them are of pairs, over all θ. Those come first."""
        return self._pair_positions.size

    @property
    def mean_positions(self) -> IntArray:
        """The estimates that follow the pairs, and that every source bears on."""
        return self._mean_positions.ravel()

    @property
    def main_positions(self) -> IntArray:
        """Those of each θ's mean at the main horizon."""
        return self._mean_positions[:, -1]

    def pairs_in(self, vector: FloatArray) -> FloatArray:
        """From the reported estimates, those of the pairs as (estimands, units…)."""
        return vector[self._pair_positions]

    def positions(self, estimand: int, selection: UnitSelection) -> IntArray:
        """The estimates that some pairs of one θ bear on, in the order of `reported`."""
        pairs = self._pair_positions[estimand][selection].ravel()
        return np.concatenate([pairs, self._mean_positions[estimand]])

    def positions_touching(self, selections: list[UnitSelection]) -> IntArray:
        """The sorted estimates, of every θ, that any of some selections bears on."""
        estimands = range(len(self.estimands))
        found = [self.positions(index, chosen) for index in estimands for chosen in selections]
        return np.unique(np.concatenate(found)) if found else np.zeros(0, dtype=np.int64)

    def reported(self, values: FloatArray, selection: UnitSelection) -> FloatArray:
        """Reduce (units…, horizons, anything) to the pairs, and their part of each mean."""
        shares = self._pair_shares[selection]
        shape = (*shares.shape, len(self.horizons), values.shape[-1])
        full = values if values.shape == shape else np.broadcast_to(values, shape)
        flat = full.reshape(shares.size, *shape[-2:])
        means = shares.ravel() @ flat.reshape(shares.size, -1)
        return np.concatenate([flat[:, -1], means.reshape(shape[-2:])])

    def pair_shares(self, selection: UnitSelection) -> FloatArray:
        """Each of some pairs' weight in the mean."""
        return self._pair_shares[selection]

    def averaging(self) -> FloatArray:
        """The matrix (estimands, `pair_count`) that takes the pairs to each θ's mean."""
        matrix = np.zeros((len(self.estimands), self.pair_count))
        for line, positions in zip(matrix, self._pair_positions, strict=True):
            line[positions] = self._pair_shares
        return matrix

    def vector(self, theta: FloatArray) -> FloatArray:
        """The reported estimates of an (estimands, units…, horizons) array."""
        result = np.empty(self.size)
        for index, values in enumerate(theta):
            reduced = self.reported(values[..., None], self.every_unit)
            result[self.positions(index, self.every_unit)] = reduced[:, 0]
        return result

    @cached_property
    def _units_by_site(self) -> dict[str, dict[int, Unit]]:
        found: dict[str, dict[int, Unit]] = {}
        for stage in self.stages:
            for unit in self.units(stage):
                for site in unit.sites:
                    found.setdefault(site, {})[stage] = unit
        return found

    @cached_property
    def _places(self) -> list[dict[str, int]]:
        return [{u.name: i for i, u in enumerate(units)} for units in self.suppliers.values()]

    @cached_property
    def _pair_shares(self) -> FloatArray:
        shares = (np.array([unit.share for unit in units]) for units in self.suppliers.values())
        return reduce(np.multiply.outer, shares)

    @cached_property
    def _pair_positions(self) -> IntArray:
        """Numbered with the outcome source first, as results show them."""
        count = len(self.estimands) * int(np.prod(self.shape))
        as_in_results = np.arange(count).reshape(len(self.estimands), *self.shape[::-1])
        return as_in_results.transpose(0, *range(len(self.shape), 0, -1))

    @cached_property
    def _mean_positions(self) -> IntArray:
        count = len(self.estimands) * len(self.horizons)
        return self._pair_positions.size + np.arange(count).reshape(len(self.estimands), -1)
