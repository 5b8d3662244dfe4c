"""How to turn a vector of sums before noise is added, so that the noise does least harm.

For terms v with covariance Σ, a site releases Σ A v. Noise grows with the length of A v, and
reaches the functionals Q through Q A⁻¹. The product tr(AΣAᵀ) · tr(Q A⁻¹A⁻ᵀ Qᵀ) is least for

    A = (Σ^½ QᵀQ Σ^½)^¼ Σ^−½.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray

_FLOOR = 1e-5  # of the largest variance, for directions that synthetic patients lack
# Of a direction that no functional needs. It differs a little between terms, so that no two
# directions tie, and the same seed gives the same noise on every machine.
_LEAST_IMPORTANCE = 1e-8
# The relative error expected of each entry of the synthetic covariance, set by judgement. It
# matters only where the noise in the released one is as large.
_DOUBT = 0.35


class Aim(NamedTuple):
    """Some functionals (functionals, terms), which together count by `weight`."""

    functionals: FloatArray
    weight: float


@dataclass(frozen=True, eq=False)
class Shaping:
    """`turn` is A, rotated so that the synthetic covariance of the turned sums is diagonal."""

    turn: FloatArray
    back: FloatArray
    variances: FloatArray

    @classmethod
    def of(cls, covariance: FloatArray, aims: Sequence[Aim]) -> "Shaping":
        values, axes = np.linalg.eigh(covariance)
        roots = np.sqrt(np.maximum(values, 0.0) + _FLOOR * max(values.max(), 1e-200))
        wanted = np.zeros_like(covariance)
        for functionals, weight in aims:
            whitened = functionals @ axes * roots
            wanted += weight * whitened.T @ whitened / max(np.vdot(whitened, whitened), 1e-300)
        least = _LEAST_IMPORTANCE * np.linspace(1.0, 2.0, len(axes))
        importance, rotation = np.linalg.eigh(axes @ wanted @ axes.T + np.diag(least))
        rotation = axes.T @ (rotation * np.sign(np.sqrt(least) @ rotation))
        scales = np.maximum(importance, _LEAST_IMPORTANCE) ** 0.25
        turn = scales[:, None] * (rotation.T @ (axes / roots).T)
        back = (axes * roots) @ rotation / scales
        return cls(turn, back, np.einsum("ij,jk,ik->i", turn, covariance, turn, optimize=True))

    def covariance(self, gram: FloatArray, gram_noise: float, sum_noise: float) -> "SumCovariance":
        """Of the sums once turned back. Each entry of the noisy Gram matrix is shrunk towards the
        synthetic one, as far as its noise calls for."""
        expected = np.diag(self.variances)
        doubt = _DOUBT**2 * np.outer(*[self.variances] * 2)
        values, axes = np.linalg.eigh(
            expected + (gram - expected) * doubt / (doubt + gram_noise**2)
        )
        sampling = self.back @ axes * np.sqrt(np.maximum(values, 0.0))
        return SumCovariance(sampling, sum_noise * self.back)


class SumCovariance(NamedTuple):
    """Two factors F, each of a covariance F Fᵀ."""

    sampling: FloatArray
    noise: FloatArray
