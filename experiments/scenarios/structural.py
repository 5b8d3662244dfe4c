"""Scenarios given by their conditional laws, so that data and truth come from one definition."""

from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from estimators.arrays import FloatArray
from estimators.estimand.effects import (
    COUNTERFACTUALS,
    EFFECTS,
    INDIRECT_EFFECTS,
    MOST_PARTS,
    NAMED_EFFECTS,
    PATH_EFFECTS,
    part_name,
)
from experiments.scenarios.base import Scenario

Draws = dict[str, FloatArray]
"""Covariates and mediators by name."""

_NORMAL_NODES = np.arange(-7.0, 8.0, 0.7)  # the trapezoid rule is exact to 1e-9 on a unit normal


@dataclass(frozen=True)
class Structural(Scenario):
    """Site 0 is the target, if that is a site of its own. A continuous mediator is its mean plus
    standard normal noise."""

    n: int

    noises: ClassVar[int]  # how many uniform variables make the covariates
    grid: ClassVar[tuple[int, ...]]
    mediators: ClassVar[dict[str, str]] = {"m": "binary"}
    ordered: ClassVar[bool] = False  # two mediators as a first and a later one
    has_own_target: ClassVar[bool] = True  # or else all sites are sources, and together the target

    @property
    def sites(self) -> list[str]:
        raise NotImplementedError

    def covariates(self, uniform: FloatArray) -> Draws:
        raise NotImplementedError

    def site_score(self, v: Draws, site: int) -> FloatArray | float:
        """The log odds of a site, up to a constant."""
        raise NotImplementedError

    def treatment(self, v: Draws, site: int) -> FloatArray | float:
        return 0.5

    def mediator(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray:
        """The probability of a binary mediator, or the mean of a continuous one."""
        raise NotImplementedError

    def missing(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray | float:
        return 0.0

    def hazard(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray:
        raise NotImplementedError

    def censoring(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray | float:
        raise NotImplementedError

    def nodes(self) -> tuple[FloatArray, FloatArray]:
        """Points (noises, nodes) and weights for integrating over the covariates."""
        from scipy.stats.qmc import Sobol

        points = Sobol(self.noises, rng=0).random_base2(15).T
        return points, np.ones(points.shape[1])

    def study(self) -> dict[str, Any]:
        names = list(self.mediators)
        covariates = list(self.covariates(np.full((self.noises, 1), 0.5)))
        variables = {"treatment": "a", "time": "time", "event": "event", "covariates": covariates}
        blocks = (
            {"mediators": names[:1], "later_mediators": names[1:]}
            if self.ordered
            else {"mediators": names}
        )
        return {
            "data": {"target": self.sites[0]} if self.has_own_target else {},
            "variables": variables | blocks,
            "followup": {"grid": list(self.grid)},
            "analysis": {"effects": ["nie1"], "curves": False},
        }

    def draw(self, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        everyone = self.covariates(rng.random((self.noises, self.n)))
        thresholds = self._site_chances(everyone).cumsum(axis=0)[:-1]
        site_of = (rng.random(self.n) > thresholds).sum(axis=0)
        tables = {}
        for site, name in enumerate(self.sites):
            rows = np.flatnonzero(site_of == site)
            v = {key: values[rows] for key, values in everyone.items()}
            is_source = site in self._sources
            tables[name] = pd.DataFrame(self._follow(v, site, len(rows), rng) if is_source else v)
        return tables

    def truth(self) -> dict[str, FloatArray]:
        points, weights = self.nodes()
        v = self.covariates(points)
        weights = weights * (self._site_chances(v)[0] if self.has_own_target else 1.0)
        weights /= weights.sum()
        sources = self._sources
        effects = [e for e in NAMED_EFFECTS if self.ordered or e not in PATH_EFFECTS]
        effects += [
            part_name(effect, place, len(self.mediators))
            for effect, place in product(INDIRECT_EFFECTS, range(len(self.mediators)))
            if len(self.mediators) <= MOST_PARTS and not self.ordered
        ]
        result: dict[str, Any] = {
            theta: 0.0 for effect in effects for theta in EFFECTS[effect].labels
        }
        supports = [
            (0.0, 1.0) if kind == "binary" else _NORMAL_NODES for kind in self.mediators.values()
        ]
        for values in product(*supports):
            at = v | {
                name: np.full(len(weights), x)
                for name, x in zip(self.mediators, values, strict=True)
            }
            survival = [np.array([self._survival(at, arm, k) for k in sources]) for arm in (0, 1)]
            laws = np.array(
                [
                    [[self._law(name, at, arm, p) for p in sources] for arm in (0, 1)]
                    for name in self.mediators
                ]
            )
            for theta in result:
                arms = COUNTERFACTUALS[theta]
                if self.ordered:
                    law = laws[1, arms.later_mediator][:, None] * laws[0, arms.first_mediator]
                else:
                    law = laws[range(len(laws)), arms.mediator_arms].prod(axis=0)
                result[theta] += np.moveaxis(
                    np.tensordot(survival[arms.treatment], law * weights, (2, -1)), 1, -1
                )
        return result

    @property
    def _sources(self) -> range:
        return range(self.has_own_target, len(self.sites))

    def _site_chances(self, v: Draws) -> FloatArray:
        scores = [self.site_score(v, site) for site in range(len(self.sites))]
        odds = np.exp(np.broadcast_arrays(*scores, next(iter(v.values())))[:-1])
        return odds / odds.sum(axis=0)

    def _follow(self, v: Draws, site: int, rows: int, rng: np.random.Generator) -> Draws:
        arm = (rng.random(rows) < self.treatment(v, site)).astype(float)
        v = dict(v)
        shown = {}
        unseen = np.zeros(rows, dtype=bool)
        for name, kind in self.mediators.items():
            unseen |= rng.random(rows) < self.missing(name, v, arm, site)
            mean = self.mediator(name, v, arm, site)
            v[name] = (
                1.0 * (rng.random(rows) < mean)
                if kind == "binary"
                else mean + rng.standard_normal(rows)
            )
            shown[name] = np.where(unseen, np.nan, v[name])
        # Those still followed after the last grid point leave one step later.
        time = np.full(rows, self.grid[-1] + 1.0)
        event = np.zeros(rows)
        for point in reversed(self.grid):  # the earliest exit wins, and an event wins a tie
            fails = rng.random(rows) < self.hazard(v, arm, site, point)
            leaves = fails | (rng.random(rows) < self.censoring(v, arm, site, point))
            time = np.where(leaves, point, time)
            event = np.where(leaves, fails, event)
        return v | shown | {"a": arm, "time": time, "event": event}

    def _survival(self, v: Draws, arm: int, site: int) -> FloatArray:
        return np.cumprod(
            [1.0 - self.hazard(v, np.array(float(arm)), site, t) for t in self.grid], axis=0
        )

    def _law(self, name: str, v: Draws, arm: int, site: int) -> FloatArray:
        mean = self.mediator(name, v, np.array(float(arm)), site)
        if self.mediators[name] == "binary":
            return np.where(v[name] > 0, mean, 1.0 - mean)
        step = _NORMAL_NODES[1] - _NORMAL_NODES[0]
        return np.exp(-0.5 * (v[name] - mean) ** 2) * step / np.sqrt(2 * np.pi)
