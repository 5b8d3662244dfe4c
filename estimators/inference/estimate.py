"""Estimates that carry their joint covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import erfc, sqrt
from statistics import NormalDist

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.estimand.effects import COMPETING, EFFECTS
from estimators.estimand.layout import Layout
from estimators.estimand.subgroup_layout import SubgroupLayout
from estimators.inference.block_covariance import BlockCovariance, Covariance, of_difference

# With more, a sparse matrix is the faster. It changes no number.
_FEW_SOURCES = 20
# Of a variance. With no effect through either factor, the three terms of Aroian's form are alike in
# size, so a third is about the most that the last can be known to add.
_MOST_ADDED = 1 / 3


def normal_quantile(level: float) -> float:
    """The half-width of a two-sided interval, in standard errors."""
    return NormalDist().inv_cdf(0.5 + level / 2)


def margin_matrix(shares: Sequence[Sequence[float]], axis: int | None) -> FloatArray:
    """Takes flattened pairs to their weighted means over every axis but one, or over all."""
    matrix = np.ones((1, 1))
    for index, share in enumerate(shares):
        matrix = np.kron(matrix, np.eye(len(share)) if index == axis else np.array([share]))
    return matrix


@dataclass(frozen=True, eq=False)
class Estimate:
    """An array of estimates, and the covariance of its flattened values.

    For an indirect effect, `outcome_part` may give the part of that which is from the outcomes.
    """

    value: FloatArray
    covariance: FloatArray
    outcome_part: FloatArray | None = None

    @property
    def se(self) -> FloatArray:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0)).reshape(self.value.shape)

    @property
    def widening(self) -> FloatArray:
        """What multiplies `se` in every interval and test: √(1 + Vₒ·Vₘ / (θ²·V)), at most 1.15.

        An indirect effect θ is a product of two estimates, and its variance V is Vₒ + Vₘ from the
        outcomes and the mediators. Where both factors come out small, so does V. Vₒ·Vₘ / θ² is the
        product of their variances, which Aroian's (1947) form adds.
        """
        if self.outcome_part is None:
            return np.ones(self.value.shape)
        variance = self.se**2
        outcome = self.outcome_part.diagonal().reshape(self.value.shape)
        share = outcome * (variance - outcome) / np.maximum(self.value**2 * variance, 1e-300)
        return np.sqrt(1.0 + np.clip(share, 0.0, _MOST_ADDED))

    @property
    def p_value(self) -> FloatArray:
        """Of the test that agrees with `interval`. It is NaN without any variance."""
        scale = np.where(self.se > 0, self.se * self.widening, np.nan)
        return np.vectorize(erfc)(np.abs(self.value) / scale / sqrt(2))

    def interval(self, level: float) -> tuple[FloatArray, FloatArray]:
        half = normal_quantile(level) * self.se * self.widening
        return self.value - half, self.value + half

    def mapped(self, matrix: FloatArray) -> "Estimate":
        """Linear combinations, one for each row of `matrix`."""
        part = None if self.outcome_part is None else matrix @ self.outcome_part @ matrix.T
        return Estimate(matrix @ self.value.ravel(), matrix @ self.covariance @ matrix.T, part)

    def margin(self, shares: Sequence[Sequence[float]], axis: int) -> "Estimate":
        """The weighted means over every other axis."""
        from scipy.sparse import csr_array

        matrix = margin_matrix(shares, axis)
        return self.mapped(csr_array(matrix) if len(matrix) > _FEW_SOURCES else matrix)

    def widened(self, factors: FloatArray) -> "Estimate":
        """With each standard error multiplied, for a function of an effect that is widened."""
        return Estimate(self.value, self.covariance * np.outer(factors, factors))


@dataclass(frozen=True, eq=False)
class JointEstimate:
    """Every θ of one estimator: each pair at the main horizon, then the mean at each horizon.

    `shape` has the outcome sources first. `draws` (draws, estimates) holds bootstrap values.
    `seed_noise` is N (anything, estimates), where NᵀN is the covariance that another seed would
    bring; or None where that is not known. The first `unmediated` horizons precede any mediator.
    `spread` is likewise the part of the covariance that lies between splits and imputations.
    """

    names: tuple[str, ...]
    shape: tuple[int, ...]
    value: FloatArray
    covariance: Covariance
    draws: FloatArray | None = None
    seed_noise: FloatArray | None = None
    outcome_part: BlockCovariance | None = None  # of the covariance
    unmediated: int = 0
    spread: FloatArray | None = None
    has_area: bool = False  # the last horizon but one stands for the restricted mean

    @classmethod
    def of(cls, layout: Layout, value: FloatArray, covariance: Covariance) -> "JointEstimate":
        """From the layout's vector of estimates. A subgroup's has no pairs."""
        labels = tuple(estimand.label for estimand in layout.estimands)
        if isinstance(layout, SubgroupLayout):
            return cls(labels, (0,), value, covariance)
        first_visit = layout.chain.first_visit
        unmediated = sum(horizon <= first_visit for horizon in layout.horizons)
        return cls(
            labels,
            layout.shape[::-1],
            value,
            covariance,
            unmediated=unmediated,
            has_area=layout.area is not None,
        )

    def of_event(self, competing: bool) -> "JointEstimate":
        """The θ of one of two events, under their plain names."""
        names = [name for name in self.names if name.startswith(COMPETING) == competing]
        if len(names) == len(self.names):
            return self
        pairs = [self.pair_positions(name).ravel() for name in names]
        kept = np.concatenate([*pairs, *map(self.mean_positions, names)])
        plain = tuple(name.removeprefix(COMPETING) for name in names)
        return replace(self._restricted(kept), names=plain)

    def without_area(self) -> "JointEstimate":
        """Return the pairs and the means at each time, without any restricted mean."""
        if not self.has_area:
            return self
        areas = [self.mean_positions(name)[-2] for name in self.names]
        return replace(
            self._restricted(np.delete(np.arange(len(self.value)), areas)), has_area=False
        )

    def _restricted(self, kept: IntArray) -> "JointEstimate":
        whole = self.covariance
        return replace(
            self,
            value=self.value[kept],
            covariance=whole.restricted(kept)
            if isinstance(whole, BlockCovariance)
            else whole[np.ix_(kept, kept)],
            draws=None if self.draws is None else self.draws[:, kept],
            seed_noise=None if self.seed_noise is None else self.seed_noise[:, kept],
            spread=None if self.spread is None else self.spread[:, kept],
            outcome_part=self.outcome_part and self.outcome_part.restricted(kept),
        )

    def with_draws(self, drawn: FloatArray) -> "JointEstimate":
        """Add bootstrap draws at the main horizon. They need not have any earlier ones."""
        pairs = len(self.names) * int(np.prod(self.shape))
        means = drawn[:, pairs:].reshape(len(drawn), len(self.names), -1)[..., -1]
        draws = np.full((len(drawn), len(self.value)), np.nan)
        draws[:, :pairs] = drawn[:, :pairs]
        draws[:, [self.mean_positions(name)[-1] for name in self.names]] = means
        return replace(self, draws=draws)

    def as_risk(self) -> "JointEstimate":
        """1 − θ."""
        draws = None if self.draws is None else 1.0 - self.draws
        return replace(self, value=1.0 - self.value, draws=draws)

    def pair_positions(self, theta: str) -> IntArray:
        pairs = int(np.prod(self.shape))
        return self.names.index(theta) * pairs + np.arange(pairs).reshape(self.shape)

    def mean_positions(self, theta: str) -> IntArray:
        pairs = len(self.names) * int(np.prod(self.shape))
        horizons = (len(self.value) - pairs) // len(self.names)
        return pairs + self.names.index(theta) * horizons + np.arange(horizons)

    def time_positions(self, theta: str) -> IntArray:
        """Return the positions of a θ's mean at each time, without that of a restricted mean."""
        positions = self.mean_positions(theta)
        return np.delete(positions, -2) if self.has_area else positions

    def pair_values(self, effect: str) -> FloatArray:
        plus, minus = map(self.pair_positions, EFFECTS[effect].labels)
        return self.value[plus] - self.value[minus]

    def pairs(self, effect: str) -> Estimate:
        """An effect for every pair, at the main horizon."""
        sides = map(self.pair_positions, EFFECTS[effect].labels)
        runs = [slice(positions.min(), positions.max() + 1) for positions in sides]
        parts = (
            each.of_difference(*runs)
            if isinstance(each, BlockCovariance)
            else of_difference(each, *runs)
            for each in self._covariances(effect)
        )
        return Estimate(self.pair_values(effect), *parts)

    def pairs_of_theta(self, theta: str) -> Estimate:
        """A θ for every pair, at the main horizon."""
        positions = self.pair_positions(theta)
        whole = self.covariance
        if isinstance(whole, BlockCovariance):
            return Estimate(self.value[positions], whole.restricted(positions.ravel()).dense())
        return Estimate(self.value[positions], whole[np.ix_(*[positions.ravel()] * 2)])

    def over_time(self, effect: str) -> Estimate:
        """The weighted mean of an effect, at every horizon. Before any mediator an indirect effect
        is exactly zero, and rounding must not give it a variance."""
        return self._contrast(effect, *map(self.time_positions, EFFECTS[effect].labels))

    def area(self, name: str, weights: FloatArray) -> Estimate:
        """Return the area under an effect or a θ, given the `weights` of all the grid's points."""
        if not self.has_area:
            curve = self.over_time(name) if name in EFFECTS else self.means([name])
            return curve.mapped(weights[None])
        on_area = weights.sum() * np.eye(len(self.mean_positions(self.names[0])))[[-2]]
        if name in EFFECTS:
            sides = map(self.mean_positions, EFFECTS[name].labels)
            return self._contrast(name, *sides).mapped(on_area)
        positions = self.mean_positions(name)
        return Estimate(self.value[positions], _between(self.covariance, positions)).mapped(on_area)

    def _contrast(self, effect: str, plus: IntArray, minus: IntArray) -> Estimate:
        both = np.append(plus, minus)
        runs = (slice(len(plus)), slice(len(plus), None))
        parts = (of_difference(_between(each, both), *runs) for each in self._covariances(effect))
        mediated = np.arange(len(plus)) >= self.unmediated * EFFECTS[effect].is_indirect
        value = np.where(mediated, self.value[plus] - self.value[minus], 0.0)
        return Estimate(value, *(part * np.outer(mediated, mediated) for part in parts))

    def means(self, thetas: Sequence[str]) -> Estimate:
        """The weighted means of some θ, as (θ, horizons)."""
        positions = np.array([self.time_positions(theta) for theta in thetas])
        return Estimate(self.value[positions], _between(self.covariance, positions.ravel()))

    def seed_se(self, effect: str) -> float | None:
        """How far an effect's mean at the main horizon would move with the seed."""
        if self.seed_noise is None:
            return None
        plus, minus = (self.mean_positions(theta)[-1] for theta in EFFECTS[effect].labels)
        return float(np.linalg.norm(self.seed_noise[:, plus] - self.seed_noise[:, minus]))

    def _covariances(self, effect: str) -> list[Covariance]:
        """The whole, and for an indirect effect the outcomes' part, if that is known."""
        if self.outcome_part is None or not EFFECTS[effect].is_indirect:
            return [self.covariance]
        return [self.covariance, self.outcome_part]


def _between(covariance: Covariance, means: IntArray) -> FloatArray:
    if isinstance(covariance, BlockCovariance):
        return covariance.between_means(means)
    return covariance[np.ix_(means, means)]
