"""The simulation of Beclin and Vo, and variations on it."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from estimators.arrays import FloatArray
from experiments.scenarios.structural import Draws, Structural

_MEDIATOR_EFFECTS = (1.2, 1.4, 1.8, 1.4, 1.8, 1.2)  # ω, by site


@dataclass(frozen=True)
class Paper(Structural):
    """Five trials and a target. Table 1 fits times 0 and 1 with the horizon at 0.

    The two heterogeneity parameters scale the paper's differences between sites, `shift` scales
    the differences in their covariates, and `missing_share` is about the share without a mediator.
    """

    n: int = 60_000
    outcome_heterogeneity: float = 1.0
    mediator_heterogeneity: float = 1.0
    shift: float = 1.0
    missing_share: float = 0.0

    noises: ClassVar[int] = 2
    grid: ClassVar[tuple[int, ...]] = (0, 1)

    @property
    def sites(self) -> list[str]:
        return ["target", *(f"site{number}" for number in range(1, 6))]

    def study(self) -> dict[str, Any]:
        return super().study() | {"followup": {"grid": list(self.grid), "horizon": 0}}

    def covariates(self, uniform: FloatArray) -> Draws:
        return {"l1": uniform[0], "l2": 1.0 * (uniform[1] < 0.5)}

    def site_score(self, v: Draws, site: int) -> FloatArray | float:
        slope = self.shift * (0.1 if site <= 3 else -0.1)
        return 0.15 + slope * (v["l1"] + v["l2"]) if site else 0.0

    def mediator(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray:
        effect = 1.4 + self.mediator_heterogeneity * (_MEDIATOR_EFFECTS[site] - 1.4)
        return expit(-1 - 2 * v["l1"] * _in_band(v) + v["l2"] + effect * arm)

    def missing(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray | float:
        return 2 * self.missing_share * expit(2 * v["l1"] - v["l2"] - arm)

    def hazard(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray:
        effect = -0.5 - 0.5 * self.outcome_heterogeneity * (site > 3)
        return expit(effect * arm - v["m"] + (0.5 - v["l1"]) * v["l2"] + 1.2 * _in_band(v))

    def censoring(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray | float:
        return expit(time * (0.5 - v["m"]) + (0.2 + v["l1"]) * v["l2"])

    def nodes(self) -> tuple[FloatArray, FloatArray]:
        """Gauss–Legendre on each smooth piece of L₁, for each value of L₂: exact to rounding."""
        x, w = np.polynomial.legendre.leggauss(30)
        pieces = ((0.0, 0.2), (0.2, 0.6), (0.6, 1.0))
        first = np.concatenate([low + (high - low) * (x + 1) / 2 for low, high in pieces])
        weights = np.concatenate([(high - low) * w for low, high in pieces])
        points = np.array([np.tile(first, 2), np.repeat([0.25, 0.75], len(first))])
        return points, np.tile(weights, 2)


def _in_band(v: Draws) -> FloatArray:
    return 1.0 * ((v["l1"] > 0.2) & (v["l1"] <= 0.6))
