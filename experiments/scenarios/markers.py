"""Multicentre studies whose mediators are hard to model: curved, interacting, or behind noise."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import expit

from estimators.arrays import FloatArray
from experiments.scenarios.multicentre import Arm, Multicentre, as_binary, prognosis


@dataclass(frozen=True)
class TreatToTarget(Multicentre):
    """Treatment lowers a marker and narrows its spread, and the risk is J-shaped in it, as with
    blood pressure. With a `narrowing` over 0.29, the true weights have infinite variance."""

    curve: float = 0.3
    narrowing: float = 0.45

    sizes: ClassVar[tuple[int, ...]] = (1000, *[180] * 8)

    def mediator(self, x: FloatArray, site: int, arm: Arm, z: FloatArray) -> FloatArray:
        return (0.5 - 0.6 * arm + (1 - self.narrowing * arm) * (0.4 * x[2] + 0.9 * z[0]))[None]

    def log_hazard(self, x: FloatArray, arm: Arm, m: FloatArray) -> FloatArray:
        through = 0.1 * m[0] + self.curve * np.minimum(m[0] ** 2, 6)
        return -1.7 + prognosis(x) - 0.1 * arm + through


@dataclass(frozen=True)
class TreatToTargetTwoSites(TreatToTarget):
    """The same patients at two sources."""

    sizes: ClassVar[tuple[int, ...]] = (1000, 720, 720)


@dataclass(frozen=True)
class TreatToTargetPooled(TreatToTarget):
    """The same with all sources pooled."""

    def study(self) -> dict[str, Any]:
        study = super().study()
        del study["analysis"]["weights"]
        study["analysis"]["pooling"] = "both"
        return study


@dataclass(frozen=True)
class Interaction(Multicentre):
    """The mediator matters under treatment alone."""

    shift: float = 1.2

    sizes: ClassVar[tuple[int, ...]] = (600, 400, 500, 600)

    def mediator(self, x: FloatArray, site: int, arm: Arm, z: FloatArray) -> FloatArray:
        return (0.4 * x[2] - self.shift * (arm - 0.5) + z[0])[None]

    def log_hazard(self, x: FloatArray, arm: Arm, m: FloatArray) -> FloatArray:
        return -1.6 + prognosis(x) - 0.1 * arm + 0.4 * arm * m[0]


@dataclass(frozen=True)
class ThreeMediators(Multicentre):
    """Three correlated mediators, with a threshold and three interactions in the hazard."""

    shift: float = 0.7

    sizes: ClassVar[tuple[int, ...]] = (800, 600, 800, 1000)
    mediators: ClassVar[int] = 3

    def treatment(self, x: FloatArray) -> Arm:
        return expit(0.4 * x[0] - 0.4 * x[1])

    def mediator(self, x: FloatArray, site: int, arm: Arm, z: FloatArray) -> FloatArray:
        moved = self.shift * arm
        centres = [
            0.4 * x[2] - moved,
            0.3 * x[1] - moved * (1 + 0.4 * x[0]),
            0.3 * x[0] + moved,
        ]
        return np.array(centres) + 0.5 * z[-1] + 0.866 * z[:-1]

    def log_hazard(self, x: FloatArray, arm: Arm, m: FloatArray) -> FloatArray:
        through = (0.15 + 0.3 * arm) * m[0] + 0.4 * np.maximum(m[1], 0) - 0.2 * m[2]
        products = 0.25 * x[0] * x[1] + 0.15 * m[0] * m[1]
        return -1.5 + prognosis(x) - 0.1 * arm + through + products


@dataclass(frozen=True)
class PrivateRegistry(Multicentre):
    """Four registries under differential privacy, with eight strongly correlated covariates."""

    continuous: bool = False

    sizes: ClassVar[tuple[int, ...]] = (1500, 500, 1000, 2000, 3000)
    covariates: ClassVar[int] = 8

    def measure(self, z: FloatArray, site: int) -> FloatArray:
        values = 0.6 * z[-1] + 0.8 * z[:-1] + 0.25 * self.case_mix(site)
        skewed = np.exp(0.6 * values[6])
        return np.vstack([values[:4], values[4] > 0, values[5] > 0.7, skewed, values[7] > 1])

    def treatment(self, x: FloatArray) -> Arm:
        return expit(0.2 - 0.5 * x[0] - 0.4 * x[1] - 0.4 * x[5])

    def mediator(self, x: FloatArray, site: int, arm: Arm, z: FloatArray) -> FloatArray:
        if self.continuous:
            return (0.7 * x[2] + 0.2 * x[1] - 0.6 * arm + 0.7 * z[0])[None]
        return as_binary(-0.4 - 0.5 * x[1] - 0.5 * x[2] - 0.4 * x[7] + arm, z[0])[None]

    def log_hazard(self, x: FloatArray, arm: Arm, m: FloatArray) -> FloatArray:
        further = 0.2 * x[2] + 0.3 * np.log(x[6]) + 0.4 * x[7]
        through = (0.4 if self.continuous else -0.7) * m[0]
        return -1.4 + prognosis(x) + further - 0.2 * arm + through

    def study(self) -> dict[str, Any]:
        bounds = {f"x{j}": [-5, 5] for j in range(4)} | {"x6": [0, 15]}
        levels = {f"x{j}": [0, 1] for j in (4, 5, 7)}
        if self.continuous:
            bounds["m0"] = [-6, 6]
        else:
            levels["m0"] = [0, 1]
        return super().study() | {"privacy": {"epsilon": 4, "bounds": bounds, "levels": levels}}
