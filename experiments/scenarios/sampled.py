"""Sites that are drawn anew in each replicate, from one population of sites."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from estimators.arrays import FloatArray
from estimators.estimand.effects import NAMED_EFFECTS
from experiments.scenarios.base import NEW_SITE, Scenario

_INTERVALS = 2
_TRAITS = 4
_SIZE_SPREAD = 0.6  # of the logarithm
_CORRELATION = 0.5  # between a site's two links of the indirect path


@dataclass(frozen=True)
class SampledSites(Scenario):
    """One normal covariate and a binary mediator. Each site has its own size, about `rows`, and
    four normal traits, times `heterogeneity`: the treatment's effects on the mediator and on the
    hazard, the mediator's on the hazard, and the hazard's level.

    The truth is the mean over the population, for two sites that are drawn apart.
    """

    sources: int = 5
    rows: int = 800
    heterogeneity: float = 1.0

    def study(self) -> dict[str, Any]:
        return {
            "data": {"target": "target"},
            "variables": {
                **{"treatment": "a", "time": "time", "event": "event"},
                **{"mediators": ["m"], "covariates": ["x"]},
            },
            "followup": {"grid": list(range(1, _INTERVALS + 1))},
            "analysis": {"effects": ["nie1", "total"], "curves": False},
        }

    def draw(self, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        tables = {"target": pd.DataFrame({"x": rng.standard_normal(self.rows)})}
        for site in range(1, self.sources + 1):
            size = round(self.rows * np.exp(_SIZE_SPREAD * rng.standard_normal()))
            tables[f"site{site}"] = self._draw_site(max(size, self.rows // 3), rng)
        return tables

    def truth(self) -> dict[str, FloatArray]:
        """Over 4,096 Sobol points for the sites, and Gauss–Hermite points for the covariate."""
        from scipy.stats.qmc import Sobol

        first, second = np.split(ndtri(Sobol(2 * _TRAITS, rng=0).random_base2(12).T), 2)
        apart = self._survival(first, second)
        own = self._survival(first, first)
        found = {label: values.mean(axis=0) for label, values in apart.items()}
        for name, effect in NAMED_EFFECTS.items():
            plus, minus = effect.labels
            if plus in own and minus in own:
                found[NEW_SITE + name] = own[plus] - own[minus]
        return found

    def _mediator(self, x: Any, arm: Any, traits: FloatArray) -> FloatArray:
        return expit(-0.6 + 0.4 * x + (1.3 + 0.4 * self.heterogeneity * traits[0]) * arm)

    def _hazard(self, x: Any, arm: Any, mediator: Any, traits: FloatArray) -> FloatArray:
        first, second, direct, level = self.heterogeneity * traits
        slope = 1.0 + 0.35 * (_CORRELATION * first + np.sqrt(1 - _CORRELATION**2) * second)
        return expit(-0.9 + 0.3 * level + 0.4 * x - (0.3 + 0.2 * direct) * arm - slope * mediator)

    def _survival(self, outcome: FloatArray, mediator: FloatArray) -> dict[str, FloatArray]:
        """Each θ as (sites, intervals), from the traits of the sites in either role."""
        x, weights = np.polynomial.hermite_e.hermegauss(20)
        x = x[:, None]
        times = np.arange(1, _INTERVALS + 1)
        found = {}
        for arm, drawn in product((0, 1), repeat=2):
            chance = self._mediator(x, drawn, mediator)[..., None]
            without, having = (
                (1.0 - self._hazard(x, arm, level, outcome))[..., None] ** times for level in (0, 1)
            )
            nested = without + chance * (having - without)
            found[f"a{arm}_m{drawn}"] = np.average(nested, axis=0, weights=weights)
        return found

    def _draw_site(self, size: int, rng: np.random.Generator) -> pd.DataFrame:
        traits = rng.standard_normal(_TRAITS)
        x = rng.normal(rng.normal(0.0, 0.2), 1.0, size)
        arm = 1 * (rng.random(size) < expit(0.3 * x))
        mediator = 1 * (rng.random(size) < self._mediator(x, arm, traits))
        fails = rng.geometric(self._hazard(x, arm, mediator, traits))
        leaves = np.minimum(rng.geometric(0.1, size), _INTERVALS)
        followup = {"time": np.minimum(fails, leaves), "event": 1 * (fails <= leaves)}
        return pd.DataFrame({"x": x, "a": arm, "m": mediator, **followup})
