"""A scenario for leakage studies, with much to leak."""

from dataclasses import dataclass
from typing import Any, ClassVar

from scipy.special import expit, ndtri

from estimators.arrays import FloatArray
from experiments.scenarios.structural import Draws, Structural


@dataclass(frozen=True)
class SmallSites(Structural):
    """Three sources, eight intervals, a continuous mediator, and five covariates: two continuous,
    and three binary, of which two are uncommon."""

    n: int = 8000
    missing_share: float = 0.1

    noises: ClassVar[int] = 5
    grid: ClassVar[tuple[int, ...]] = tuple(range(1, 9))
    mediators: ClassVar[dict[str, str]] = {"m": "continuous"}

    @property
    def sites(self) -> list[str]:
        return ["target", "site1", "site2", "site3"]

    def study(self) -> dict[str, Any]:
        return super().study() | {"analysis": {}}  # every effect, with curves

    def covariates(self, uniform: FloatArray) -> Draws:
        shares = {"female": 0.5, "smoker": 0.2, "diabetic": 0.15}
        binary = {
            name: 1.0 * (u < share)
            for u, (name, share) in zip(uniform[2:], shares.items(), strict=True)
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
        return expit(-2.7 - 0.2 * arm - 0.3 * v["m"] + risk)

    def censoring(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray | float:
        return expit(-3.4 + 0.2 * v["age"])
