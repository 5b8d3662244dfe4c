"""Scenarios with smooth non-linear laws, and sites that share their outcome and mediator laws."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit, ndtri

from estimators.arrays import FloatArray
from experiments.scenarios.structural import Draws, Structural


@dataclass(frozen=True)
class Nonlinear(Structural):
    """Curved confounding and site membership, with a continuous mediator that is often missing."""

    n: int = 12_000

    noises: ClassVar[int] = 3
    grid: ClassVar[tuple[int, ...]] = (1, 2, 3)
    mediators: ClassVar[dict[str, str]] = {"m": "continuous"}

    @property
    def sites(self) -> list[str]:
        return ["target", "site1", "site2", "site3"]

    def covariates(self, uniform: FloatArray) -> Draws:
        return {"l1": ndtri(uniform[0]), "l2": 2 * uniform[1] - 1, "l3": 1.0 * (uniform[2] < 0.4)}

    def site_score(self, v: Draws, site: int) -> FloatArray | float:
        scores = (
            0.0,
            0.5 * np.cos(1.5 * v["l1"]) - 0.3 * v["l3"],
            0.6 * v["l2"] ** 2 + 0.3 * np.tanh(v["l1"]) - 0.2,
            0.4 * np.tanh(v["l1"]) * v["l2"] + 0.3 * v["l3"] - 0.1,
        )
        return scores[site]

    def treatment(self, v: Draws, site: int) -> FloatArray | float:
        return expit(0.6 * np.sin(1.5 * v["l1"]) + 0.8 * v["l2"] ** 2 - 0.3 * v["l3"] - 0.1 * site)

    def mediator(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray:
        return arm * (0.5 + 0.2 * v["l3"]) + 0.5 * np.sin(1.5 * v["l1"]) + 0.6 * v["l2"] ** 2

    def missing(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray | float:
        return expit(-1.7 + 0.5 * np.cos(v["l1"]) + 0.4 * v["l2"] - 0.4 * arm)

    def hazard(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray:
        risk = 0.6 * np.sin(1.5 * v["l1"]) + 0.8 * v["l2"] ** 2 + 0.3 * v["l3"] * v["l2"]
        return expit(-1.6 + 0.1 * time - 0.3 * arm - self.mediated(v) + risk)

    def mediated(self, v: Draws) -> FloatArray:
        """How much the mediators lower the log odds of the event."""
        return 0.3 * v["m"] + 0.4 * np.tanh(v["m"])

    def censoring(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray | float:
        return expit(-2.4 + 0.4 * np.abs(v["l1"]) + 0.2 * arm + 0.1 * site)


@dataclass(frozen=True)
class TwoMediators(Nonlinear):
    """A binary mediator that moves a later, continuous one, with monotone missingness.

    Sites differ in the effect of treatment on each, scaled by `heterogeneity`.
    """

    heterogeneity: float = 1.0

    mediators: ClassVar[dict[str, str]] = {"m1": "binary", "m2": "continuous"}
    ordered: ClassVar[bool] = True

    def study(self) -> dict[str, Any]:
        effects = ["nie1", "nie1_first", "nie1_second"]
        return super().study() | {"analysis": {"effects": effects, "curves": False}}

    def mediator(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray:
        own = 0.15 * self.heterogeneity * (site - 2)
        if name == "m1":
            return expit(-0.6 + (1.0 + own) * arm + 0.4 * np.sin(v["l1"]) - 0.3 * v["l3"])
        return (0.4 - own / 2) * arm + 0.5 * v["m1"] + 0.4 * v["l2"]

    def missing(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray | float:
        return expit(-2.3 + 0.3 * v["l2"] - 0.3 * arm + (0.6 * v["m1"] if name == "m2" else 0.0))

    def mediated(self, v: Draws) -> FloatArray:
        return 0.5 * v["m1"] + 0.35 * v["m2"]
