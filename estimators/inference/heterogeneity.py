"""The decomposition of the variation between sources, with its correction and tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from estimators.arrays import FloatArray
from estimators.inference.estimate import Estimate

_NAMES = {
    2: ("outcome", "mediator", "interaction"),
    3: (
        "outcome", "second_mediator", "first_mediator", "outcome_x_second", "outcome_x_first",
        "second_x_first", "three_way",
    ),
}  # fmt: skip


@dataclass(frozen=True)
class Component:
    """A quadratic form ζᵀPζ, the same less tr(PΣ), and the test that it is zero.

    There is no test where a side has one source.
    """

    plugin: float
    corrected: float
    p_value: float | None


def decompose(effect: Estimate, shares: Sequence[Sequence[float]]) -> dict[str, Component]:
    """Main effects and interactions of the sources along each axis, and their total."""
    weights = [np.array(share) for share in shares]
    axes = range(len(weights))
    subsets = [chosen for size in axes for chosen in combinations(axes, size + 1)]
    result = {}
    for name, chosen in zip(_NAMES[len(weights)], subsets, strict=True):
        maps = [
            np.sqrt(w)[:, None] * (np.eye(len(w)) - w) if axis in chosen else w[None]
            for axis, w in enumerate(weights)
        ]
        value = _along_axes(effect.value, maps).ravel()
        covariance = _along_axes(effect.covariance.reshape(effect.value.shape * 2), maps * 2)
        testable = all(np.count_nonzero(weights[axis]) > 1 for axis in chosen)
        result[name] = _component(value, covariance.reshape(len(value), -1), testable)
    share = _along_axes(np.ones((1,) * len(weights)), [w[:, None] for w in weights]).ravel()
    flat, root, towards = effect.value.ravel(), np.sqrt(share), effect.covariance @ share
    centred = effect.covariance - towards - towards[:, None] + share @ towards
    result["total"] = _component(
        root * (flat - share @ flat), root * centred * root[:, None], np.count_nonzero(share) > 1
    )
    return result


def _along_axes(values: FloatArray, maps: Sequence[FloatArray]) -> FloatArray:
    for matrix in maps:  # each product moves the first axis to the end
        values = np.tensordot(values, matrix, axes=(0, 1))
    return values


def _component(value: FloatArray, covariance: FloatArray, testable: bool | np.bool_) -> Component:
    if not testable:
        return Component(0.0, 0.0, None)
    plugin, noise = float(value @ value), float(np.trace(covariance))
    p_value = weighted_chi2_tail(plugin, np.linalg.eigvalsh(covariance)) if noise > 0 else None
    return Component(plugin, plugin - noise, p_value)


def weighted_chi2_tail(threshold: float, weights: FloatArray) -> float:
    """P(Σ weightᵢ χ²₁ > threshold), by inverting the moment generating function.

    The contour crosses the real axis at the saddlepoint and bends to the right, so the integrand
    decays fast and small tails keep their relative accuracy.
    """
    largest = weights.max()
    scaled, level = weights[weights > 1e-12 * largest] / largest, threshold / largest
    if level < 1e-12:
        return 1.0
    low, high = 0.0, 0.5
    for _ in range(50):
        centre = (low + high) / 2
        rising = (scaled / (1 - 2 * scaled * centre)).sum() > level + 1 / centre
        low, high = (low, centre) if rising else (centre, high)
    width = 1 / np.sqrt(2 * ((scaled / (1 - 2 * scaled * centre)) ** 2).sum() + 1 / centre**2)
    step = 0.05
    u = np.arange(step / 2, np.log(400 / min(width * level, 1.0)), step)
    path = centre + width * (1j * np.sinh(u) + 0.5 * (np.cosh(u) - 1))
    direction = width * (1j * np.cosh(u) + 0.5 * np.sinh(u))
    exponent = -0.5 * np.log(1 - 2 * scaled[:, None] * path).sum(axis=0) - level * path
    tail = (np.exp(exponent) * direction / path).imag.sum() * step / np.pi
    return float(np.clip(tail, 0.0, 1.0))
