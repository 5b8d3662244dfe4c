"""Scenarios for leakage studies, with much to leak."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from estimators.arrays import FloatArray
from experiments.scenarios.structural import Draws, Structural

_BLANK_IN_TARGET = 0.02  # enough that the column is imputed everywhere


@dataclass(frozen=True)
class SmallSites(Structural):
    """Three sources, eight intervals, a continuous mediator, and five covariates: two continuous,
    and three binary, of which two are uncommon.

    With `fades_after`, the treatment harms and the mediator acts strongly up to that time. Then the
    treatment helps, and the mediator does nothing.
    """

    n: int = 8000
    missing_share: float = 0.1
    fades_after: int | None = None

    noises: ClassVar[int] = 5
    grid: ClassVar[tuple[int, ...]] = tuple(range(1, 9))
    mediators: ClassVar[dict[str, str]] = {"m": "continuous"}
    shares: ClassVar[dict[str, float]] = {"female": 0.5, "smoker": 0.2, "diabetic": 0.15}

    @property
    def sites(self) -> list[str]:
        return ["target", "site1", "site2", "site3"]

    def study(self) -> dict[str, Any]:
        return super().study() | {"analysis": {}}  # every effect, with curves

    def covariates(self, uniform: FloatArray) -> Draws:
        binary = {
            name: 1.0 * (u < share)
            for u, (name, share) in zip(uniform[2:], self.shares.items(), strict=True)
        }
        return {"age": ndtri(uniform[0]), "weight": ndtri(uniform[1]), **binary}

    def site_score(self, v: Draws, site: int) -> FloatArray | float:
        return 0.1 * site * (v["age"] - v["smoker"])

    def treatment(self, v: Draws, site: int) -> FloatArray | float:
        return expit(0.3 * v["age"] - 0.2 * v["diabetic"])

    def mediator(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray:
        return 0.8 * arm + 0.3 * v["weight"] - 0.2 * v["smoker"]

    def missing(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray | float:
        return self.missing_share

    def hazard(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray:
        risk = 0.3 * v["age"] + 0.4 * v["smoker"] + 0.3 * v["diabetic"] - 0.2 * v["female"]
        if self.fades_after is not None:
            early = 0.7 * (arm - v["m"])
            return expit(-3.0 + (early if time <= self.fades_after else -0.7 * arm) + risk)
        return expit(-2.7 - 0.2 * arm - 0.3 * v["m"] + risk)

    def censoring(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray | float:
        return expit(-3.4 + 0.2 * v["age"])


@dataclass(frozen=True)
class LonePatients(SmallSites):
    """The same with a binary mediator, subgroups and 24 intervals. So few lack the mediator or a
    weight, have an event in an interval, or both smoke and have diabetes, that they are often
    alone.
    """

    missing_share: float = 0.005
    blank_share: float = 0.003

    grid: ClassVar[tuple[int, ...]] = tuple(range(1, 25))
    mediators: ClassVar[dict[str, str]] = {"m": "binary"}
    shares: ClassVar[dict[str, float]] = {"female": 0.5, "smoker": 0.03, "diabetic": 0.03}

    def study(self) -> dict[str, Any]:
        return super().study() | {"analysis": {"subgroups": ["female"]}}

    def draw(self, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        tables = super().draw(rng)
        for site, rows in tables.items():
            share = _BLANK_IN_TARGET if site == "target" else self.blank_share
            rows["weight"] = rows.weight.mask(rng.random(len(rows)) < share)
        return tables

    def mediator(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray:
        return expit(super().mediator(name, v, arm, site) * 1.5 - 0.4)

    def hazard(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray:
        return super().hazard(v, arm, site, time) / 10

    def censoring(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray | float:
        return super().censoring(v, arm, site, time) / 10
