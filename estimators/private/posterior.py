"""Coefficients from noisy estimating equations, under normal priors that are tuned to them.

A site's equation says y = H β + e, where e has the sampling variance H plus that of the noise. The
noise is known, so the sites borrow from each other just where they must.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.private.terms import Prior

# MacKay's iteration moves little after a few, and a prior need not be exact.
_TUNING_STEPS = 8
_PRIOR_COUNT = 1.0  # coefficients' worth of belief in each block's default size


class Likelihood(NamedTuple):
    """A normal likelihood for β: its precision, and that times its centre."""

    precision: FloatArray
    score: FloatArray

    @classmethod
    def of(cls, information: FloatArray, observed: FloatArray, noise: FloatArray) -> "Likelihood":
        """`noise` is the standard deviation in each equation."""
        variance = information + np.diag(noise**2 + 1e-9 * information.trace() / max(len(noise), 1))
        gain = np.linalg.solve(variance, information).T
        return cls(gain @ information, gain @ observed)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Site k's coefficients are `means`[k] + `common`[k] z + `own`[k] zₖ, for standard normal z."""

    means: FloatArray
    common: FloatArray
    own: FloatArray

    @classmethod
    def at_zero(cls, sites: int, terms: int) -> "Posterior":
        return cls(np.zeros((sites, terms)), *np.zeros((2, sites, terms, terms)))

    def draw(self, rng: np.random.Generator) -> FloatArray:
        shared = rng.standard_normal(self.means.shape[1])
        apart = rng.standard_normal(self.means.shape)
        return self.means + self.common @ shared + np.vecdot(self.own, apart[:, None])


def around_a_common_model(sites: Sequence[Likelihood], prior: Prior) -> Posterior:
    """βₖ = β + uₖ, with the tuned prior for β and `prior.spread` for uₖ."""
    precisions, scores = map(np.array, zip(*sites, strict=True))
    within = np.linalg.inv(precisions + np.diag(prior.spread**-2))
    kept = np.eye(len(prior.size)) - within @ precisions  # of β, in each βₖ
    pooled = Likelihood((precisions @ kept).sum(axis=0), np.einsum("kji,kj->i", kept, scores))
    (centre,), (covariance,) = _tuned([pooled], prior)
    means = kept @ centre + np.vecdot(within, scores[:, None])
    return Posterior(means, kept @ _root(covariance), _root(within))


def each_apart(sites: Sequence[Likelihood], prior: Prior) -> Posterior:
    """Independent βₖ, with one tuned prior."""
    means, covariances = _tuned(sites, prior)
    return Posterior(means, np.zeros_like(covariances), _root(covariances))


def _tuned(sites: Sequence[Likelihood], prior: Prior) -> tuple[FloatArray, FloatArray]:
    """Means and covariances, after MacKay's fixed point for each block's variance."""
    precisions, scores = map(np.array, zip(*sites, strict=True))
    variances = prior.size**2
    for _ in range(_TUNING_STEPS):
        covariances = np.linalg.inv(precisions + np.diag(1.0 / variances))
        means = np.vecdot(covariances, scores[:, None])
        determined = 1.0 - covariances.diagonal(axis1=1, axis2=2) / variances
        squares, counts = (
            np.bincount(prior.block, each.sum(axis=0)) + _PRIOR_COUNT
            for each in ((means / prior.size) ** 2, determined)
        )
        variances = prior.size**2 * (squares / counts)[prior.block]
    return means, covariances


def _root(covariance: FloatArray) -> FloatArray:
    return np.linalg.cholesky((covariance + covariance.swapaxes(-1, -2)) / 2)
