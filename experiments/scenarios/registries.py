"""Synthetic cohorts of twelve uneven sites followed for six months."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from estimators.arrays import FloatArray
from experiments.scenarios.structural import Draws, Structural

_UNEVEN_SIZES = (2000, *np.geomspace(300, 3000, 11).round())
_REGIONS = {
    "Île-de-France": 3600, "Auvergne-Rhône-Alpes": 2300, "Hauts-de-France": 2100, "Grand Est": 1800,
    "Provence-Alpes-Côte d'Azur": 1750, "Nouvelle-Aquitaine": 1700, "Occitanie": 1600,
    "Normandie": 1100, "Bretagne": 950, "Pays de la Loire": 900, "Bourgogne-Franche-Comté": 880,
    "Centre-Val de Loire": 763,
}  # fmt: skip


@dataclass(frozen=True)
class Uneven(Structural):
    """Sites of about 300 to 3,000 patients, with events in under 2% a month."""

    n: int = int(sum(_UNEVEN_SIZES))

    noises: ClassVar[int] = 3
    grid: ClassVar[tuple[int, ...]] = (1, 2, 3, 4, 5, 6)

    @property
    def sites(self) -> list[str]:
        return ["target", *(f"site{number}" for number in range(1, 12))]

    def covariates(self, uniform: FloatArray) -> Draws:
        return {
            "l1": ndtri(uniform[0]),
            "l2": 1.0 * (uniform[1] < 0.45),
            "l3": 1.0 * (uniform[2] < 0.25),
        }

    def site_score(self, v: Draws, site: int) -> FloatArray | float:
        tilt = 0.2 * np.sin(2 * site) * v["l1"] + 0.3 * np.sin(3 * site) * (v["l2"] - 0.45)
        return np.log(_UNEVEN_SIZES[site]) + tilt

    def treatment(self, v: Draws, site: int) -> FloatArray | float:
        return expit(0.2 * np.cos(site) + 0.25 * v["l1"] - 0.3 * v["l3"])

    def mediator(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray:
        return expit(-1.0 + (1.0 + 0.15 * np.sin(site)) * arm + 0.3 * v["l1"] + 0.4 * v["l2"])

    def hazard(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray:
        risk = 0.35 * v["l1"] + 0.1 * v["l1"] ** 2 + 0.4 * v["l3"] + 0.15 * np.cos(2 * site)
        return expit(-3.9 - 0.04 * time - 0.25 * arm - 0.6 * v["m"] + risk)

    def censoring(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray | float:
        return expit(-3.4 + 0.2 * v["l2"] + 0.2 * arm + 0.3 * np.sin(site))


@dataclass(frozen=True)
class Psoriasis(Structural):
    """Shaped like the paper's application, with invented coefficients and regional sizes.

    Does a TNF inhibitor keep patients on treatment through co-prescribed methotrexate?
    """

    n: int = 19_443

    noises: ClassVar[int] = 8
    grid: ClassVar[tuple[int, ...]] = (1, 2, 3, 4, 5, 6)
    mediators: ClassVar[dict[str, str]] = {"methotrexate": "binary"}
    _names: ClassVar[dict[str, str]] = {"a": "tnf_inhibitor", "time": "month", "event": "switched"}

    @property
    def sites(self) -> list[str]:
        return list(_REGIONS)

    def study(self) -> dict[str, Any]:
        settings = super().study()
        settings["variables"] |= dict(
            zip(("treatment", "time", "event"), self._names.values(), strict=True)
        )
        settings["variables"]["categorical"] = ["charlson"]
        return settings | {"analysis": {}}

    def draw(self, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        return {site: rows.rename(columns=self._names) for site, rows in super().draw(rng).items()}

    def covariates(self, uniform: FloatArray) -> Draws:
        age = np.clip(np.round(48 + 14 * ndtri(uniform[0])), 18, 95)
        older = (age - 48) / 14
        return {
            "age": age,
            "female": 1.0 * (uniform[1] < 0.45),
            "charlson": np.digitize(uniform[2] + 0.06 * older, [0.65, 0.88]).astype(float),
            "psoriatic_arthritis": 1.0 * (uniform[3] < 0.22),
            "hypertension": 1.0 * (uniform[4] < expit(-1.3 + 0.8 * older)),
            "past_methotrexate": 1.0 * (uniform[5] < 0.45),
            "past_corticosteroids": 1.0 * (uniform[6] < 0.25),
            "past_nsaids": 1.0 * (uniform[7] < 0.4),
        }

    def site_score(self, v: Draws, site: int) -> FloatArray | float:
        tilt = 0.15 * np.sin(site) * (v["age"] - 48) / 14 + 0.2 * np.sin(2 * site) * (
            v["past_methotrexate"] - 0.45
        )
        return np.log(list(_REGIONS.values())[site]) + tilt

    def treatment(self, v: Draws, site: int) -> FloatArray | float:
        return expit(
            0.1 + 0.2 * np.cos(site) + 0.7 * v["psoriatic_arthritis"] - 0.01 * (v["age"] - 48)
        )

    def mediator(self, name: str, v: Draws, arm: FloatArray, site: int) -> FloatArray:
        history = 1.0 * v["past_methotrexate"] + 0.5 * v["psoriatic_arthritis"]
        return expit(-2.6 + (1.1 + 0.25 * np.sin(3 * site)) * arm + history)

    def hazard(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray:
        risk = 0.25 * v["female"] + 0.15 * v["charlson"] + 0.2 * v["past_corticosteroids"]
        risk = risk + 0.3 * v["psoriatic_arthritis"] + 0.1 * ((v["age"] - 48) / 14) ** 2
        protection = (0.6 + 0.15 * np.cos(2 * site)) * v["methotrexate"]
        return expit(-4.1 + 0.08 * time + 0.6 * arm - protection + risk)

    def censoring(self, v: Draws, arm: FloatArray, site: int, time: int) -> FloatArray | float:
        return expit(-4.0 + 0.2 * v["charlson"] + 0.2 * np.sin(site))
