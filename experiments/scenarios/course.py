"""Scenarios for a patient's whole course: a competing event, early events, and visits."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from estimators.arrays import FloatArray
from estimators.estimand.effects import COMPETING
from experiments.scenarios.base import Scenario

_COVARIATES = 3
Arm = FloatArray | int


class SiteArm(NamedTuple):
    site: int
    arm: Arm

    def offset(self, phase: int) -> float:
        """How the site differs from the others, between −1 and 1."""
        return float(np.sin(2.4 * self.site + phase))


class State(NamedTuple):
    """The covariates (3, patients), and the latest confounder and mediator: 0 before any."""

    x: FloatArray
    z: FloatArray | float = 0.0
    m: FloatArray | float = 0.0


@dataclass(frozen=True)
class CourseScenario(Scenario):
    """Three normal covariates, and sites of equal size, of which site 0 is the target.

    Laws are on the logit scale, or for what is continuous give its mean. Its noise is normal.
    """

    n: int = 6000
    sources: int = 3

    has_competing_event: ClassVar[bool] = False
    has_confounders: ClassVar[bool] = False  # and then the mediator is continuous too

    @property
    def times(self) -> list[int]:
        """Of the visits."""
        raise NotImplementedError

    @property
    def intervals(self) -> int:
        return max(self.times[-1] + 2, 4)

    def treatment(self, x: FloatArray) -> FloatArray:
        return 0.3 * x[0] - 0.25 * x[1]

    def confounder(self, now: State, group: SiteArm) -> FloatArray:
        return 0.3 * now.x[1] + 0.4 * now.z + 0.2 * now.m - 0.4 * group.arm

    def mediator(self, now: State, group: SiteArm) -> FloatArray:
        shift = (0.5 if self.has_confounders else 1.2) * (1 + 0.2 * group.offset(0))
        return -0.3 + 0.3 * now.x[0] - 0.3 * now.z + 0.3 * now.m + shift * group.arm

    def hazard(self, now: State, group: SiteArm) -> FloatArray:
        risk = 0.4 * now.x[0] + 0.25 * now.x[1] + 0.3 * now.z + 0.15 * group.offset(1)
        slope = (0.4 if self.has_confounders else 0.8) * (1 + 0.2 * group.offset(2))
        return -2.1 + risk - 0.3 * group.arm - slope * now.m

    def competing_hazard(self, now: State, group: SiteArm) -> FloatArray:
        return -2.5 + 0.3 * now.x[0] + 0.4 * now.x[2] + 0.2 * group.arm + 0.4 * now.m

    def censoring(self, now: State) -> FloatArray:
        return -3.0 + 0.3 * now.x[0] + 0.2 * now.z + 0.2 * now.m

    def missed(self, now: State) -> FloatArray:
        """Of a visit, given what came before it."""
        return -3.0 + 0.3 * now.x[2] + 0.2 * now.z

    def study(self) -> dict[str, Any]:
        variables: dict[str, Any] = {"treatment": "a", "time": "time", "event": "event"}
        variables |= {"covariates": [f"x{j}" for j in range(_COVARIATES)]}
        followup: dict[str, Any] = {"grid": list(range(1, self.intervals + 1))}
        if self.has_confounders:
            variables["visits"] = [
                {"time": time, "confounders": [f"z{j}"], "mediators": [f"m{j}"]}
                for j, time in enumerate(self.times, start=1)
            ]
        else:
            variables["mediators"] = ["m1"]
            followup |= (
                {"landmark": self.times[0], "early_events": "include"} if self.times[0] else {}
            )
        return {
            "data": {"target": "target"},
            "variables": variables | ({"competing_value": 2} if self.has_competing_event else {}),
            "followup": followup,
            "analysis": {"effects": ["nie1", "total"], "curves": False},
        }

    def draw(self, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        size = self.n // (self.sources + 1)
        return {
            f"site{site}" if site else "target": pd.DataFrame(self._draw_site(site, size, rng))
            for site in range(self.sources + 1)
        }

    def truth(self) -> dict[str, FloatArray]:
        """Over 65,536 Sobol points for all that is measured. The events are integrated out."""
        from scipy.stats.qmc import Sobol

        noise = ndtri(Sobol(_COVARIATES + 2 * len(self.times), rng=0).random_base2(16).T)
        sources = range(1, self.sources + 1)
        found = dict[str, FloatArray]()
        for arm, drawn in product((0, 1), repeat=2):
            risks = np.array(
                [
                    [self._risks(noise, SiteArm(k, arm), SiteArm(p, drawn)) for p in sources]
                    for k in sources
                ]
            )
            own = risks[..., 0]
            other = risks[..., 1]
            name = f"a{arm}_m{drawn}"
            found |= (
                {name: own, COMPETING + name: other}
                if self.has_competing_event
                else {name: 1 - own}
            )
        return found

    def _states(
        self, x: FloatArray, noise: FloatArray, outcome: SiteArm, mediator: SiteArm
    ) -> Iterator[State]:
        """In each interval, for one who stays free of events. `noise` has two lines a visit."""
        now = State(x)
        lines = iter(noise)
        for time in range(self.intervals):
            if time in self.times:
                z = self.confounder(now, outcome) + next(lines)
                now = now._replace(z=z if self.has_confounders else 0.0)
                centre = self.mediator(now, mediator)
                error = next(lines)
                binary = 1.0 * (error < ndtri(expit(centre)))
                now = now._replace(m=centre + error if self.has_confounders else binary)
            yield now

    def _exits(self, now: State, group: SiteArm) -> tuple[FloatArray, FloatArray]:
        first = expit(self.hazard(now, group))
        second = expit(self.competing_hazard(now, group)) * self.has_competing_event
        return first, (1 - first) * second

    def _risks(self, noise: FloatArray, outcome: SiteArm, mediator: SiteArm) -> FloatArray:
        """(intervals, events)."""
        free = np.ones(noise.shape[1])
        steps = []
        for now in self._states(noise[:_COVARIATES], noise[_COVARIATES:], outcome, mediator):
            first, second = self._exits(now, outcome)
            steps.append([np.mean(free * first), np.mean(free * second)])
            free = free * (1 - first - second)
        return np.cumsum(steps, axis=0)

    def _draw_site(self, site: int, size: int, rng: np.random.Generator) -> dict[str, Any]:
        shift = [0.2 * SiteArm(site, 0).offset(j) * (site > 0) for j in range(_COVARIATES)]
        x = rng.standard_normal((_COVARIATES, size)) + np.array(shift)[:, None]
        columns: dict[str, Any] = {f"x{j}": values for j, values in enumerate(x)}
        if not site:
            return columns
        group = SiteArm(site, 1.0 * (rng.random(size) < expit(self.treatment(x))))
        time = np.full(size, self.intervals)
        event = np.zeros(size, dtype=int)
        followed = np.ones(size, dtype=bool)
        before = State(x)
        noise = rng.standard_normal((2 * len(self.times), size))
        for start, now in enumerate(self._states(x, noise, group, group)):
            if start in self.times:
                attends = followed & (rng.random(size) >= expit(self.missed(before)))
                measured = {"z": now.z, "m": now.m} if self.has_confounders else {"m": now.m}
                visit = self.times.index(start) + 1
                columns |= {
                    f"{k}{visit}": np.where(attends, v, np.nan) for k, v in measured.items()
                }
            first, second = self._exits(now, group)
            chance = rng.random(size)
            ending = np.select([chance < first, chance < first + second], [1, 2], 0)
            leaves = followed & ((ending > 0) | (rng.random(size) < expit(self.censoring(now))))
            time[leaves] = start + 1
            event[leaves] = ending[leaves]
            followed = followed & ~leaves
            before = now
        return columns | {"a": group.arm, "time": time, "event": event}


@dataclass(frozen=True)
class Competing(CourseScenario):
    """A binary mediator at baseline, which lowers one risk and raises the other."""

    has_competing_event: ClassVar[bool] = True

    @property
    def times(self) -> list[int]:
        return [0]


@dataclass(frozen=True)
class EarlyEvents(CourseScenario):
    """A binary mediator after two of four intervals."""

    @property
    def times(self) -> list[int]:
        return [2]


@dataclass(frozen=True)
class Visits(CourseScenario):
    """After each of the first intervals, a confounder that treatment moves and then a mediator."""

    visits: int = 3

    has_confounders: ClassVar[bool] = True

    @property
    def times(self) -> list[int]:
        return list(range(1, self.visits + 1))
