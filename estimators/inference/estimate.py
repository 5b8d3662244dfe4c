"""Estimates that carry their joint covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.estimand import EFFECTS
from estimators.layout import Layout


def normal_quantile(level: float) -> float:
    """The half-width of a two-sided interval, in standard errors."""
    return NormalDist().inv_cdf(0.5 + level / 2)


@dataclass(frozen=True, eq=False)
class Estimate:
    """An array of estimates, and the covariance of its flattened values."""

    value: FloatArray
    covariance: FloatArray

    @property
    def se(self) -> FloatArray:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0)).reshape(self.value.shape)

    def interval(self, level: float) -> tuple[FloatArray, FloatArray]:
        half = normal_quantile(level) * self.se
        return self.value - half, self.value + half

    def mapped(self, matrix: FloatArray) -> "Estimate":
        """Linear combinations, one for each row of `matrix`."""
        return Estimate(matrix @ self.value.ravel(), matrix @ self.covariance @ matrix.T)


@dataclass(frozen=True, eq=False)
class JointEstimate:
    """Every θ of one estimator: each pair at the main horizon, then the mean at each horizon.

    `shape` has the outcome sources first. `draws` (draws, estimates) holds bootstrap values.
    """

    names: tuple[str, ...]
    shape: tuple[int, ...]
    value: FloatArray
    covariance: FloatArray
    draws: FloatArray | None = None

    @classmethod
    def of(cls, layout: Layout, theta: FloatArray, covariance: FloatArray) -> "JointEstimate":
        """From θ as (estimands, units…, horizons)."""
        labels = tuple(estimand.label for estimand in layout.estimands)
        return cls(labels, layout.shape[::-1], layout.vector(theta), covariance)

    def pair_positions(self, theta: str) -> IntArray:
        pairs = int(np.prod(self.shape))
        return self.names.index(theta) * pairs + np.arange(pairs).reshape(self.shape)

    def mean_positions(self, theta: str) -> IntArray:
        pairs = len(self.names) * int(np.prod(self.shape))
        horizons = (len(self.value) - pairs) // len(self.names)
        return pairs + self.names.index(theta) * horizons + np.arange(horizons)

    def pairs(self, effect: str) -> Estimate:
        """An effect for every pair, at the main horizon."""
        return self._difference(*map(self.pair_positions, EFFECTS[effect].labels))

    def over_time(self, effect: str) -> Estimate:
        """The weighted mean of an effect, at every horizon."""
        return self._difference(*map(self.mean_positions, EFFECTS[effect].labels))

    def means(self, thetas: Sequence[str]) -> Estimate:
        """The weighted means of some θ, as (θ, horizons)."""
        positions = np.array([self.mean_positions(theta) for theta in thetas])
        return Estimate(
            self.value[positions], self.covariance[np.ix_(positions.ravel(), positions.ravel())]
        )

    def _difference(self, plus: IntArray, minus: IntArray) -> Estimate:
        first, second = (slice(positions.min(), positions.max() + 1) for positions in (plus, minus))
        whole = self.covariance
        cross = whole[first, second]
        covariance = whole[first, first] + whole[second, second] - cross - cross.T
        return Estimate(self.value[plus] - self.value[minus], covariance)


def average_splits(splits: Sequence[JointEstimate]) -> JointEstimate:
    """The mean over repeated splits, with the spread between them added to the covariance."""
    if len(splits) == 1:
        return splits[0]
    values = np.array([split.value for split in splits])
    deviations = values - values.mean(axis=0)
    covariance = (sum(split.covariance for split in splits) + deviations.T @ deviations) / len(
        splits
    )
    return JointEstimate(splits[0].names, splits[0].shape, values.mean(axis=0), covariance)
