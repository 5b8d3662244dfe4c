"""The sampler and the accountant, which are both OpenDP's.

Budgets are in zero-concentrated differential privacy, whose ρ adds up over releases. Gaussian
noise of deviation σ on a sum that one patient moves by at most Δ costs ρ = Δ² / (2σ²).
"""

from functools import cache, lru_cache
from math import log, sqrt
from typing import Any

import numpy as np

from fedsim.kernel.contributions import Array

_STEPS = 2.0**24  # of the integer grid, to one bound
_SLACK = 1.001  # over the rounding error of a sum in floating point, which is under 1e-4 bounds
_BISECTIONS = 45
_LARGEST_CONVERTED = 1000.0  # ρ, well short of where the accountant overflows


def epsilon_of(rho: float, delta: float) -> float:
    if rho <= 0:
        return 0.0
    if rho > _LARGEST_CONVERTED:
        return rho + 2 * sqrt(-rho * log(delta))  # the looser bound of Bun and Steinke (2016)
    from opendp.combinators import make_zCDP_to_approxDP

    converted: Any = make_zCDP_to_approxDP(_gaussian(sqrt(0.5 / rho)))
    return float(converted.map(1.0).epsilon(delta))


@lru_cache(maxsize=64)
def rho_within(epsilon: float, delta: float) -> float:
    """The largest ρ that is (ε, δ)-private."""
    low = 0.0
    high = epsilon + delta
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if epsilon_of(middle, delta) <= epsilon else (low, middle)
    return low * (1 - 1e-8)  # so that shares which add up to one, after rounding, stay within it


def noise_deviation(bound: float, rho: float, size: int) -> float:
    """For `size` numbers. It allows for their rounding to the grid."""
    return bound * _sensitivity(size) / _STEPS / sqrt(2 * rho) * (1 + 1e-12)


def add_noise(total: Array, bound: float, rho: float, seeded: np.random.Generator | None) -> Array:
    """The discrete Gaussian on a fine grid, from the system's randomness unless `seeded`."""
    step = bound / _STEPS
    on_grid = np.rint(total.ravel() / step)
    scale = noise_deviation(bound, rho, total.size) / step
    if seeded is not None:
        noisy = on_grid + np.rint(scale * seeded.standard_normal(total.size))
    else:
        measurement = _gaussian(scale)
        assert measurement.map(_sensitivity(total.size)) <= rho
        noisy = np.array(measurement(on_grid.astype(np.int64)), dtype=float)
    return noisy.reshape(total.shape) * step


def _sensitivity(size: int) -> float:
    return _STEPS * _SLACK + sqrt(size)


def _gaussian(scale: float) -> Any:
    from opendp.measurements import make_gaussian

    return make_gaussian(*_integer_vectors(), scale=scale)


@cache
def _integer_vectors() -> tuple[Any, Any]:
    from opendp.domains import atom_domain, vector_domain
    from opendp.metrics import l2_distance
    from opendp.mod import enable_features

    enable_features("contrib")
    return vector_domain(atom_domain(T="i64")), l2_distance(T=float)
