"""Scenarios shaped like real studies: small sites, a rare mediator, many or skewed covariates, a
large shift in the mediator, and blanks. Sites have fixed sizes, and hazards are constant."""

from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from estimators.arrays import FloatArray
from experiments.scenarios.base import Scenario

Logit = FloatArray | float
_EDGE = 1e-12
_NOISE, _NOISE_WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


def _offset(site: int, phase: Any) -> Any:
    """How a site differs from the others, between −1 and 1."""
    return np.sin(2.4 * site + phase)


@dataclass(frozen=True)
class Clinical(Scenario):
    """Correlated covariates, of which three in eight are binary, and a binary mediator.

    Site 0 is the target, and `x` is (covariates, patients). Laws are on the logit scale.
    """

    n: int = 4000
    sources: int = 3
    covariates: int = 8
    intervals: int = 4

    shares: ClassVar[tuple[int, ...]] = ()  # of the sites, if they are not equal
    continuous_mediator: ClassVar[bool] = False
    subgroups: ClassVar[tuple[int, ...]] = ()  # binary covariates

    def measure(self, z: FloatArray, site: int) -> FloatArray:
        """The covariates, from one more line of standard normal noise than there are of them."""
        place = np.arange(self.covariates)[:, None]
        values = 0.5 * z[-1] + 0.866 * z[:-1] + 0.2 * _offset(site, place) * (site > 0)
        cuts = np.array([np.nan] * 5 + [0.0, 0.5, 0.8])[place % 8]
        return np.where(np.isnan(cuts), values, values > cuts)

    def treatment(self, x: FloatArray) -> Logit:
        return 0.3 * x[0] - 0.25 * x[1] + 0.2 * x[5] - 0.1

    def mediator(self, x: FloatArray, arm: Logit, site: int) -> FloatArray:
        """For a continuous one, its mean before `scaled`. Its noise is standard normal."""
        return -0.7 + 0.4 * x[0] + 0.3 * x[2] - 0.4 * x[6] + (1 + 0.2 * _offset(site, 0)) * arm

    def scaled(self, mediator: FloatArray) -> FloatArray:
        """A continuous mediator as the site records it."""
        return mediator

    def hazard(self, x: FloatArray, arm: Logit, m: Logit, site: int) -> FloatArray:
        risk = 0.4 * x[0] + 0.25 * x[1] + 0.3 * x[2] + 0.3 * x[7] + 0.15 * _offset(site, 1)
        return -1.9 + risk - 0.25 * arm - (0.8 + 0.15 * _offset(site, 2)) * m

    def censoring(self, x: FloatArray) -> Logit:
        return -2.8 + 0.3 * x[0] + 0.2 * x[3]

    def blank(self, x: FloatArray) -> dict[int, Logit]:
        return {}

    def study(self) -> dict[str, Any]:
        roles = {"treatment": "a", "mediators": ["m"], "time": "time", "event": "event"}
        return {
            "data": {"target": "target"},
            "variables": roles | {"covariates": [f"x{j}" for j in range(self.covariates)]},
            "followup": {"grid": list(range(1, self.intervals + 1))},
            "analysis": {"effects": ["nie1", "total"], "curves": False},
        }

    def draw(self, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        shares = np.resize(self.shares or 1, self.sources + 1)
        sizes = np.round(self.n * shares / shares.sum()).astype(int)
        return {
            f"site{site}" if site else "target": self._draw_site(site, size, rng)
            for site, size in enumerate(sizes)
        }

    def truth(self) -> dict[str, FloatArray]:
        """Over 65,536 Sobol points, and for a continuous mediator by Gauss–Hermite quadrature."""
        from scipy.stats.qmc import Sobol

        x = self.measure(ndtri(Sobol(self.covariates + 1, rng=0).random_base2(16).T), 0)
        found = self._thetas(x)
        for j, level in product(self.subgroups, (0, 1)):
            within = self._thetas(x[:, x[j] == level])
            found |= {f"x{j}={level}:{name}": values for name, values in within.items()}
        return found

    def _thetas(self, x: FloatArray) -> dict[str, FloatArray]:
        sources = range(1, self.sources + 1)
        return {
            f"a{arm}_m{drawn}": np.array(
                [[self._theta(x, arm, k, drawn, p) for p in sources] for k in sources]
            )
            for arm in (0, 1)
            for drawn in (0, 1)
        }

    def _theta(self, x: FloatArray, arm: int, k: int, drawn: int, p: int) -> FloatArray:
        centre = self.mediator(x, drawn, p)
        support: list[tuple[Logit, Logit]] = [(0.0, expit(-centre)), (1.0, expit(centre))]
        if self.continuous_mediator:
            weights = _NOISE_WEIGHTS / _NOISE_WEIGHTS.sum()
            support = [(self.scaled(centre + z), w) for z, w in zip(_NOISE, weights, strict=True)]
        curve = np.zeros(self.intervals)
        for value, chance in support:
            spared = expit(-self.hazard(x, arm, value, k))
            surviving = chance
            for interval in range(self.intervals):
                surviving = surviving * spared
                curve[interval] += np.mean(surviving)
        return curve

    def _draw_site(self, site: int, size: int, rng: np.random.Generator) -> pd.DataFrame:
        def happens(logit: Logit) -> FloatArray:
            return 1.0 * (rng.random(size) < expit(logit))

        x = self.measure(rng.standard_normal((self.covariates + 1, size)), site)
        columns = {f"x{j}": values for j, values in enumerate(x)}
        for j, logit in self.blank(x).items():
            columns[f"x{j}"] = np.where(happens(logit), np.nan, x[j])
        if not site:
            return pd.DataFrame(columns)
        arm = happens(self.treatment(x))
        centre = self.mediator(x, arm, site)
        noisy = self.continuous_mediator
        m = self.scaled(centre + rng.standard_normal(size)) if noisy else happens(centre)
        fails, leaves = (
            rng.geometric(np.maximum(expit(logit), _EDGE), size)
            for logit in (self.hazard(x, arm, m, site), self.censoring(x))
        )
        leaves = np.minimum(leaves, self.intervals)
        course = {"time": np.minimum(fails, leaves), "event": 1.0 * (fails <= leaves)}
        return pd.DataFrame(columns | {"a": arm, "m": m} | course)


@dataclass(frozen=True)
class Small(Clinical):
    """Eight sources of 120 to 300 patients."""

    n: int = 2160
    sources: int = 8

    shares: ClassVar[tuple[int, ...]] = (500, 120, 140, 160, 190, 220, 250, 280, 300)


@dataclass(frozen=True)
class Rare(Clinical):
    """A harmful mediator in 3% of controls, who are two in three."""

    n: int = 3700
    sources: int = 6
    intervals: int = 3

    shares: ClassVar[tuple[int, ...]] = (1000, *[450] * 6)

    def treatment(self, x: FloatArray) -> Logit:
        return -0.693

    def mediator(self, x: FloatArray, arm: Logit, site: int) -> FloatArray:
        return -3.5 + 0.25 * x[0] + 0.2 * x[7] - 0.3 * arm

    def hazard(self, x: FloatArray, arm: Logit, m: Logit, site: int) -> FloatArray:
        return -3.4 + 0.6 * x[0] + 0.4 * x[1] + 0.5 * x[7] - 0.05 * arm + 1.2 * m

    def censoring(self, x: FloatArray) -> Logit:
        return -5.0


@dataclass(frozen=True)
class Wide(Clinical):
    """Thirty independent covariates, of which four confound."""

    n: int = 2400
    sources: int = 2
    covariates: int = 30

    def measure(self, z: FloatArray, site: int) -> FloatArray:
        place = np.arange(self.covariates)[:, None]
        values = z[:-1] + 0.15 * _offset(site, place) * (site > 0) * (place < 8)
        return np.where(place // 10 % 3 == 2, values > 0.5, values)

    def treatment(self, x: FloatArray) -> Logit:
        return 0.5 * x[0] + 0.4 * x[1] + 0.3 * x[2] + 0.5 * x[20] - 0.15

    def mediator(self, x: FloatArray, arm: Logit, site: int) -> FloatArray:
        return -0.5 - 0.5 * x[0] - 0.3 * x[1] - 0.3 * x[2] - 0.4 * x[20] + arm

    def hazard(self, x: FloatArray, arm: Logit, m: Logit, site: int) -> FloatArray:
        return -1.9 + 0.5 * x[0] + 0.35 * x[1] + 0.3 * x[2] + 0.5 * x[20] - 0.25 * arm - 0.8 * m


@dataclass(frozen=True)
class Shift(Clinical):
    """Treatment moves a continuous mediator by 1.5 standard deviations, so Ω has a heavy tail."""

    continuous_mediator: ClassVar[bool] = True

    def mediator(self, x: FloatArray, arm: Logit, site: int) -> FloatArray:
        return 0.3 * x[0] + 0.2 * x[2] - 1.5 * arm

    def hazard(self, x: FloatArray, arm: Logit, m: Logit, site: int) -> FloatArray:
        return super().hazard(x, arm, 0.0, site) + 0.4 * m


@dataclass(frozen=True)
class Skew(Clinical):
    """The same shift, with values that act on the log scale, a count, and outliers."""

    covariates: int = 5

    continuous_mediator: ClassVar[bool] = True

    def measure(self, z: FloatArray, site: int) -> FloatArray:
        from scipy.stats import norm, poisson

        shifted = z[:4] + 0.2 * _offset(site, np.arange(4)[:, None]) * (site > 0)
        # One uniform variable gives both rare outliers and, from what is left of it, a binary one.
        uniform = norm.cdf(z[4])
        outlier = uniform < 0.01
        binary = 100 * uniform % 1 < 0.4
        count = poisson.ppf(norm.cdf(z[5]).clip(_EDGE, 1 - _EDGE), np.exp(0.6 * shifted[1]))
        wild = shifted[2] * np.where(outlier, 8, 1)
        return np.array([np.exp(shifted[0]), count, wild, shifted[3], binary])

    def treatment(self, x: FloatArray) -> Logit:
        return 0.3 * np.log(x[0]) + 0.15 * x[1] - 0.2

    def mediator(self, x: FloatArray, arm: Logit, site: int) -> FloatArray:
        return 0.3 * np.log(x[0]) + 0.2 * x[3] - 1.5 * arm

    def scaled(self, mediator: FloatArray) -> FloatArray:
        return np.exp(0.7 * mediator)

    def hazard(self, x: FloatArray, arm: Logit, m: Logit, site: int) -> FloatArray:
        risk = 0.4 * np.log(x[0]) + 0.12 * x[1] + 0.3 * np.tanh(x[2]) + 0.3 * x[4]
        return -2.0 + 0.15 * _offset(site, 1) + risk - 0.2 * arm + 0.4 * np.log(m) / 0.7

    def censoring(self, x: FloatArray) -> Logit:
        return -2.8 + 0.3 * np.log(x[0])


@dataclass(frozen=True)
class Blanks(Clinical):
    """The two main confounders are each a fifth blank, depending on covariates that are seen."""

    def treatment(self, x: FloatArray) -> Logit:
        return 0.6 * x[0] + 0.4 * x[2] - 0.25 * x[1]

    def mediator(self, x: FloatArray, arm: Logit, site: int) -> FloatArray:
        return -0.6 - 0.5 * x[0] - 0.4 * x[2] + arm

    def hazard(self, x: FloatArray, arm: Logit, m: Logit, site: int) -> FloatArray:
        return super().hazard(x, arm, m, site) + 0.2 * x[0] + 0.1 * x[2]

    def blank(self, x: FloatArray) -> dict[int, Logit]:
        return dict.fromkeys((0, 2), -1.7 + 0.5 * x[1] + 0.4 * x[5])


@dataclass(frozen=True)
class Subgroups(Clinical):
    """Treatment moves the mediator far more where x5 is 1. Three in ten have x6."""

    n: int = 6000

    subgroups: ClassVar[tuple[int, ...]] = (5, 6)

    def mediator(self, x: FloatArray, arm: Logit, site: int) -> FloatArray:
        return super().mediator(x, arm, site) + (x[5] - 0.4) * arm

    def study(self) -> dict[str, Any]:
        study = super().study()
        study["analysis"]["subgroups"] = [f"x{j}" for j in self.subgroups]
        return study
