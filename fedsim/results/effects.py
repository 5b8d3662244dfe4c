"""Everything that is reported for one estimator, as the plain data of `result.json`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from math import erfc, sqrt
from typing import Any

import numpy as np

from estimators.arrays import FloatArray
from estimators.chain import EFFECTS
from estimators.inference.curves import area_weights, as_survival, band, fieller, log_risk_ratio
from estimators.inference.estimate import Estimate, Thetas
from estimators.inference.heterogeneity import decompose
from estimators.recipe import EFFICIENT

Plain = dict[str, Any]


@dataclass(frozen=True)
class Frame:
    """What is shared by all estimators. `roles` and `shares` have the outcome sources first."""

    effects: Sequence[str]
    roles: Sequence[str]
    shares: Sequence[Sequence[float]]
    level: float
    start: float
    times: Sequence[float]  # empty without curves
    stepwise: bool


def describe_estimator(name: str, thetas: Thetas, frame: Frame) -> Plain:
    entry: Plain = {
        "variance": "influence function" if name in EFFICIENT else "sandwich",
        "theta": {
            theta: thetas.value[thetas.pair_cells(theta)].tolist() for theta in sorted(thetas.names)
        },
        "effects": {effect: _effect(thetas, effect, frame) for effect in frame.effects},
    }
    if "total" in frame.effects:
        indirect = [effect for effect in ("nie1", "nie0") if effect in frame.effects]
        entry["proportion_mediated"] = {e: _proportion(thetas, e, frame.level) for e in indirect}
    if frame.times:
        entry["curves"] = {theta: _curve(thetas, theta, frame) for theta in sorted(thetas.names)}
    return entry


def bootstrap_summary(thetas: Thetas, effect: str, level: float) -> Plain:
    """Standard errors and the percentile interval."""
    assert thetas.draws is not None
    plus, minus = EFFECTS[effect]
    means = (
        thetas.draws[:, thetas.mean_cells(plus)[-1]] - thetas.draws[:, thetas.mean_cells(minus)[-1]]
    )
    pairs = thetas.draws[:, thetas.pair_cells(plus)] - thetas.draws[:, thetas.pair_cells(minus)]
    return {
        "draws": len(means),
        "se": float(means.std(ddof=1)),
        "ci": np.quantile(means, [0.5 - level / 2, 0.5 + level / 2], method="weibull").tolist(),
        "pairs_se": pairs.std(axis=0, ddof=1).tolist(),
    }


def _wald(estimate: Estimate, level: float) -> Plain:
    return {
        "estimate": estimate.value.tolist(),
        "se": estimate.se.tolist(),
        "ci": np.stack(estimate.interval(level), axis=-1).tolist(),
    }


def _last(values: Plain) -> Plain:
    return {key: by_time[-1] for key, by_time in values.items()}


def _effect(thetas: Thetas, effect: str, frame: Frame) -> Plain:
    pairs, curve, level = thetas.pairs(effect), thetas.over_time(effect), frame.level
    entry = _last(_wald(curve, level))
    entry["p_value"] = erfc(abs(entry["estimate"]) / entry["se"] / sqrt(2)) if entry["se"] else None
    entry["pairs"], entry["pairs_se"] = pairs.value.tolist(), pairs.se.tolist()
    entry["heterogeneity"] = {k: asdict(v) for k, v in decompose(pairs, frame.shares).items()}
    for axis, role in enumerate(frame.roles):
        entry[f"by_{role}_source"] = _wald(pairs.mapped(_margin(frame.shares, axis)), level)
    ratios = _risk_ratios(thetas.means(EFFECTS[effect]), level)
    entry["risk_ratio"] = ratios[-1]
    if frame.times:
        limits = np.stack(band(curve, level), axis=-1).tolist()
        entry["over_time"] = _wald(curve, level) | {"band": limits, "risk_ratio": ratios}
        weights = area_weights(frame.start, frame.times, frame.stepwise)[1]
        entry["rmst"] = _last(_wald(curve.mapped(weights[None]), level))
    if thetas.draws is not None:
        entry["bootstrap"] = bootstrap_summary(thetas, effect, level)
    return entry


def _margin(shares: Sequence[Sequence[float]], axis: int) -> FloatArray:
    """The matrix that averages over every other axis."""
    matrix = np.ones((1, 1))
    for index, share in enumerate(shares):
        matrix = np.kron(matrix, np.eye(len(share)) if index == axis else np.array([share]))
    return matrix


def _risk_ratios(survival: Estimate, level: float) -> list[Plain | None]:
    """By horizon; None where a risk is not positive."""
    logged = log_risk_ratio(survival)
    with np.errstate(over="ignore"):
        values = np.exp([logged.value, *logged.interval(level)]).T
    return [
        {"estimate": v[0], "ci": v[1:].tolist()} if np.isfinite(v).all() else None for v in values
    ]


def _proportion(thetas: Thetas, effect: str, level: float) -> Plain:
    survival = thetas.means([*EFFECTS[effect], *EFFECTS["total"]])
    last = np.eye(survival.value.shape[1])[-1:]
    both = survival.mapped(np.kron([[1.0, -1.0, 0.0, 0.0], [0.0, 0.0, 1.0, -1.0]], last))
    limits = fieller(both, level)
    ratio = float(both.value[0] / both.value[1]) if both.value[1] else None
    return {
        "estimate": ratio,
        "ci": limits and list(map(float, limits)),
        "informative": limits is not None,
    }


def _curve(thetas: Thetas, theta: str, frame: Frame) -> Plain:
    joint = thetas.means([theta])
    curve = Estimate(joint.value[0], joint.covariance)
    constant, weights = area_weights(frame.start, frame.times, frame.stepwise)
    area, shown = curve.mapped(weights[None]), as_survival(curve.value)
    return {
        "estimate": shown.tolist(),
        "se": curve.se.tolist(),
        "ci": np.stack([as_survival(x) for x in curve.interval(frame.level)], axis=-1).tolist(),
        "band": np.stack([as_survival(x) for x in band(curve, frame.level)], axis=-1).tolist(),
        "adjusted_by": float(np.abs(shown - curve.value).max()),
        "rmst": _last(_wald(Estimate(area.value + constant, area.covariance), frame.level)),
    }
