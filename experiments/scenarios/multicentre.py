"""A family of multicentre studies in continuous time, and its moderate trials and small centres."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from estimators.arrays import FloatArray
from experiments.scenarios.base import Scenario

Arm = FloatArray | float

GRID = (6, 12, 18, 24)
_END_OF_STUDY = 30.0
_MEAN_TIME_TO_LOSS = 200.0
_TRUTH_POINTS = 16  # as a power of two. The error of an effect is then under 1e-4


def prognosis(x: FloatArray) -> FloatArray:
    """The covariates' part of the log hazard."""
    return 0.45 * x[0] + 0.55 * x[1] + 0.2 * x[2] + 0.15 * x[4] + 0.35 * x[5]


def as_binary(log_odds: FloatArray, noise: FloatArray) -> FloatArray:
    """A binary mediator, from standard normal noise."""
    return 1.0 * (ndtr(noise) < expit(log_odds))


@dataclass(frozen=True)
class Multicentre(Scenario):
    """Times to the event are exponential, and `x` is (covariates, patients).

    Site 0 is the target. If its size is zero, the target is all the sources together, each with
    the same weight. `scale` multiplies every size.
    """

    scale: float = 1.0

    sizes: ClassVar[tuple[int, ...]]
    covariates: ClassVar[int] = 6
    mediators: ClassVar[int] = 1

    def measure(self, z: FloatArray, site: int) -> FloatArray:
        """Four correlated normal covariates and two binary ones, from standard normal noise that
        has one more line."""
        values = 0.45 * z[-1] + 0.893 * z[:-1] + 0.15 * self.case_mix(site)
        return np.vstack([values[:4], values[4] > 0, values[5] > 0.7])

    def case_mix(self, site: int) -> FloatArray:
        return np.cos(1.7 * site + np.arange(self.covariates))[:, None] * (site > 0)

    def treatment(self, x: FloatArray) -> Arm:
        """Its probability."""
        return 0.5

    def mediator(self, x: FloatArray, site: int, arm: Arm, z: FloatArray) -> FloatArray:
        """(mediators, patients), from standard normal noise that has one more line."""
        raise NotImplementedError

    def log_hazard(self, x: FloatArray, arm: Arm, m: FloatArray) -> FloatArray:
        """Of the cumulative hazard at the horizon, at an average site."""
        raise NotImplementedError

    def frailty(self, site: int) -> float:
        """What a site adds to that."""
        return 0.0

    def study(self) -> dict[str, Any]:
        variables = {
            "treatment": "a",
            "mediators": [f"m{j}" for j in range(self.mediators)],
            "time": "time",
            "event": "event",
            "covariates": [f"x{j}" for j in range(self.covariates)],
        }
        return {
            "data": {"target": "target"} if self.sizes[0] else {},
            "variables": variables,
            "followup": {"grid": list(GRID)},
            "analysis": {"effects": ["nie1", "total"], "curves": False, "weights": "uniform"},
        }

    def draw(self, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
        return {
            f"site{site:02}" if site else "target": self._draw_site(site, rng)
            for site, size in enumerate(self.sizes)
            if size
        }

    def truth(self) -> dict[str, FloatArray]:
        """Over Sobol points for the covariates and the mediators' noise."""
        from scipy.stats.qmc import Sobol

        lines = self.covariates + self.mediators + 2
        normal = ndtri(Sobol(lines, rng=0).random_base2(_TRUTH_POINTS).T)
        of_covariates, noise = np.split(normal, [self.covariates + 1])
        x = self._target(of_covariates)
        sources = range(1, len(self.sizes))
        by_time = np.outer(np.exp([self.frailty(k) for k in sources]), GRID) / GRID[-1]
        factors, place = np.unique(by_time, return_inverse=True)
        found = {}
        for arm, drawn in product((0, 1), repeat=2):
            by_source = []
            for site in sources:
                hazard = np.exp(self.log_hazard(x, arm, self.mediator(x, site, drawn, noise)))
                by_source.append(np.array([np.exp(-f * hazard).mean() for f in factors])[place])
            found[f"a{arm}_m{drawn}"] = np.stack(by_source, axis=1)
        return found

    def _target(self, z: FloatArray) -> FloatArray:
        if self.sizes[0]:
            return self.measure(z, 0)
        ends = np.round(np.cumsum(self.sizes) / sum(self.sizes) * z.shape[1]).astype(int)
        parts = np.split(z, ends[:-1], axis=1)
        return np.hstack([self.measure(part, site) for site, part in enumerate(parts)])

    def _draw_site(self, site: int, rng: np.random.Generator) -> pd.DataFrame:
        size = round(self.scale * self.sizes[site])
        x = self.measure(rng.standard_normal((self.covariates + 1, size)), site)
        columns = {f"x{j}": values for j, values in enumerate(x)}
        if not site:
            return pd.DataFrame(columns)
        arm = 1.0 * (rng.random(size) < self.treatment(x))
        m = self.mediator(x, site, arm, rng.standard_normal((self.mediators + 1, size)))
        hazard = np.exp(self.log_hazard(x, arm, m) + self.frailty(site))
        fails = GRID[-1] * rng.exponential(size=size) / hazard
        leaves = np.minimum(rng.exponential(_MEAN_TIME_TO_LOSS, size), _END_OF_STUDY)
        columns |= {f"m{j}": values for j, values in enumerate(m)}
        course = {"time": np.minimum(fails, leaves), "event": 1.0 * (fails <= leaves)}
        return pd.DataFrame(columns | {"a": arm} | course)


@dataclass(frozen=True)
class Trial(Multicentre):
    """A moderate trial with five sources of unequal size, and one mediator.

    `on_mediator` and `of_mediator` are its two paths. The sites' levels of the mediator and of the
    hazard have standard deviations of `mediator_spread` and `hazard_spread`, and a `correlation`.
    """

    on_mediator: float = 1.0
    of_mediator: float = -0.7
    continuous: bool = False
    baseline: float = -1.5
    mediator_spread: float = 0.2
    hazard_spread: float = 0.2
    correlation: float = 0.0

    sizes: ClassVar[tuple[int, ...]] = (500, 150, 250, 350, 500, 750)
    site_seed: ClassVar[int] = 1

    def mediator(self, x: FloatArray, site: int, arm: Arm, z: FloatArray) -> FloatArray:
        level = self.mediator_spread * self._site_effects[0, site - 1]
        centre = level - 0.4 * x[1] - 0.5 * x[2] + self.on_mediator * arm
        return (centre + z[0] if self.continuous else as_binary(centre - 0.5, z[0]))[None]

    def log_hazard(self, x: FloatArray, arm: Arm, m: FloatArray) -> FloatArray:
        return self.baseline + prognosis(x) - 0.2 * arm + self.of_mediator * m[0]

    def frailty(self, site: int) -> float:
        return float(self.hazard_spread * self._site_effects[1, site - 1])

    @cached_property
    def _site_effects(self) -> FloatArray:
        """Two lines over the sources, with exactly mean 0, deviation 1 and that correlation."""
        sources = len(self.sizes) - 1
        drawn = np.random.default_rng(self.site_seed).normal(size=(sources, 2))
        first, apart = np.linalg.qr(drawn - drawn.mean(axis=0)).Q.T * np.sqrt(sources)
        second = self.correlation * first + np.sqrt(1 - self.correlation**2) * apart
        return np.array([first, second])


@dataclass(frozen=True)
class CentresNull(Trial):
    """Twenty centres of 22 to 150 patients. The mediator has no effect, but it is higher at the
    centres whose hazard is lower."""

    on_mediator: float = 0.8
    of_mediator: float = 0.0
    continuous: bool = True
    baseline: float = -2.2
    mediator_spread: float = 0.6
    hazard_spread: float = 0.45
    correlation: float = -0.7

    sizes: ClassVar[tuple[int, ...]] = (
        0, 22, 25, 28, 30, 33, 36, 40, 44, 48, 52, 56, 60, 66, 72, 80, 90, 100, 115, 130, 150,
    )  # fmt: skip
    site_seed: ClassVar[int] = 2


@dataclass(frozen=True)
class PooledCentresNull(CentresNull):
    """The same with 60 patients at each centre, and so few events that most must be pooled."""

    on_mediator: float = 0.6
    baseline: float = -2.6
    mediator_spread: float = 0.5

    sizes: ClassVar[tuple[int, ...]] = (0, *[60] * 20)


@dataclass(frozen=True)
class BaselineMarker(Multicentre):
    """Twelve centres of 120. The marker has no effect, but its baseline value drives both its
    later value and the hazard."""

    sizes: ClassVar[tuple[int, ...]] = (0, *[120] * 12)

    def mediator(self, x: FloatArray, site: int, arm: Arm, z: FloatArray) -> FloatArray:
        return (0.8 * x[2] + 0.1 * x[1] - 0.6 * arm + 0.6 * z[0])[None]

    def log_hazard(self, x: FloatArray, arm: Arm, m: FloatArray) -> FloatArray:
        return -1.9 + 0.4 * x[0] + 0.3 * x[1] + 0.5 * x[2] - 0.2 * arm
