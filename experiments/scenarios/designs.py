"""One law under several designs: all sites as the target, rows that were sampled, and mediators
that each have a part."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from estimators.arrays import FloatArray
from experiments.scenarios.course import EarlyEvents, State, Visits
from experiments.scenarios.structural import Draws, Structural


@dataclass(frozen=True)
class AllSites(Structural):
    """Four sources of unequal size and case mix, whose patients together are the target."""

    n: int = 3000

    noises: ClassVar[int] = 2
    grid: ClassVar[tuple[int, ...]] = (1, 2, 3, 4)
    has_own_target: ClassVar[bool] = False

    @property
    def sites(self) -> list[str]:
        return ["site1", "site2", "site3", "site4"]

    def study(self) -> dict[str, Any]:
        return super().study() | {"analysis": {"effects": ["nie1", "total"], "curves": False}}

    def covariates(self, uniform: FloatArray) -> Draws:
        return {"age": ndtri(uniform[0]), "smoker": 1.0 * (uniform[1] < 0.35)}

    def site_score(self, v: Draws, site: int) -> FloatArray | float:
        return 0.25 * site + 0.3 * np.sin(2.0 * site) * v["age"] + 0.2 * site * (v["smoker"] - 0.35)

    def treatment(self, v: Draws, site: int) -> FloatArray | float:
        return expit(0.3 * v["age"] - 0.3 * v["smoker"])

    def mediator(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray:
        return expit(-0.6 + (1.2 + 0.2 * np.sin(site)) * arm + 0.4 * v["age"])

    def hazard(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray:
        risk = 0.5 * v["age"] + 0.4 * v["smoker"] + 0.1 * site
        return expit(-2.0 + risk - 0.3 * arm - (0.8 + 0.15 * np.cos(site)) * v["m"])

    def censoring(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray | float:
        return expit(-3.0 + 0.3 * v["age"])


@dataclass(frozen=True)
class Survey(AllSites):
    """A target and three sources, each sampled from `n` patients in all with known chances. The
    old are sampled more often, and so are patients with an event."""

    n: int = 12_000

    has_own_target: ClassVar[bool] = True

    @property
    def sites(self) -> list[str]:
        return ["target", "site1", "site2", "site3"]

    def study(self) -> dict[str, Any]:
        study = super().study()
        return study | {"variables": study["variables"] | {"sampling_weight": "w"}}

    def draw(self, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        tables = {}
        for site, rows in super().draw(rng).items():
            chance = expit(-1.0 + 0.5 * rows["age"] + 0.8 * rows.get("event", 0.0))
            tables[site] = rows.assign(w=1.0 / chance)[rng.random(len(rows)) < chance]
        return tables


@dataclass(frozen=True)
class FourMediators(AllSites):
    """Four binary mediators in causal order, each moved by treatment. The third has no effect."""

    n: int = 5000

    has_own_target: ClassVar[bool] = True
    mediators: ClassVar[dict[str, str]] = dict.fromkeys(("m1", "m2", "m3", "m4"), "binary")

    @property
    def sites(self) -> list[str]:
        return ["target", "site1", "site2"]

    def study(self) -> dict[str, Any]:
        analysis = {"effects": ["nie1"], "curves": False, "by_mediator": True}
        return super().study() | {"analysis": analysis}

    def mediator(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray:
        moved = {"m1": 0.9, "m2": 0.6, "m3": 0.8, "m4": -0.6}[name] * (1 + 0.1 * site)
        earlier = 0.0 if name == "m1" else 0.6 * v["m2" if name == "m4" else "m1"]
        return expit(-0.5 + moved * arm + 0.3 * v["age"] + earlier)

    def hazard(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray:
        through = 0.6 * v["m1"] + 0.5 * v["m2"] - 0.5 * v["m4"]
        return expit(-1.7 + 0.4 * v["age"] + 0.3 * v["smoker"] - 0.2 * arm - through)


@dataclass(frozen=True)
class CaseCohort(EarlyEvents):
    """The mediator is measured in every patient with an event, and in a `subcohort` of the rest."""

    n: int = 10_000
    subcohort: float = 0.2

    def missed(self, now: State) -> FloatArray:
        return np.full(now.x.shape[1], -np.inf)

    def draw(self, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        tables = super().draw(rng)
        for rows in (rows for rows in tables.values() if "event" in rows):
            rows.loc[(rows.event == 0) & (rng.random(len(rows)) > self.subcohort), "m1"] = np.nan
        return tables


@dataclass(frozen=True)
class MissedVisits(Visits):
    """Besides the visits missed at random, half of those who die before the next miss theirs."""

    n: int = 4000
    visits: int = 2

    def draw(self, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        tables = super().draw(rng)
        for rows in (rows for rows in tables.values() if "event" in rows):
            for number, time in enumerate(self.times, start=1):
                is_ill = (rows.event == 1) & (rows.time <= time + 1)
                misses = is_ill & (rng.random(len(rows)) < 0.5)
                rows.loc[misses, [f"z{number}", f"m{number}"]] = np.nan
        return tables
