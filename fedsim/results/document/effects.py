"""Everything that is reported for one estimator, as the plain data of `result.json`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.effects import EFFECTS
from estimators.inference.block_covariance import BlockCovariance
from estimators.inference.curves import area_weights, as_survival, band, fieller, log_risk_ratio
from estimators.inference.estimate import Estimate, JointEstimate, margin_matrix
from estimators.inference.heterogeneity import Spectra, decompose, noise_spectra, shrink
from estimators.inference.population import SiteSample
from fedsim.results.document.population import beyond_the_sources

Plain = dict[str, Any]


@dataclass(frozen=True)
class Presentation:
    """What is shared by all estimators. `roles` and `shares` have the outcome sources first."""

    effects: Sequence[str]
    roles: Sequence[str]
    shares: Sequence[Sequence[float]]
    sample: SiteSample
    level: float
    start: float
    times: Sequence[float]  # empty without curves
    stepwise: bool
    risk: bool  # θ is one minus survival
    variances: Mapping[str, str]  # how each estimator's is found

    def survival(self, theta: Estimate) -> Estimate:
        return replace(theta, value=1.0 - theta.value) if self.risk else theta


def describe_estimators(
    estimates: Mapping[str, JointEstimate], presentation: Presentation
) -> Plain:
    """Estimators that share a covariance share the work on it too."""
    effects: dict[str, Plain] = {name: {} for name in estimates}
    for effect in presentation.effects:
        shared = None
        for name, joint in estimates.items():
            if joint.covariance is not shared:
                shared, pairs = joint.covariance, joint.pairs(effect)
                exact = not isinstance(shared, BlockCovariance)
                spectra = noise_spectra(pairs, presentation.shares, exact)
            pairs = replace(pairs, value=joint.pair_values(effect))
            effects[name][effect] = _effect(joint, effect, pairs, spectra, presentation)
    return {
        name: _estimator(name, joint, effects[name], presentation)
        for name, joint in estimates.items()
    }


def _estimator(
    name: str, joint: JointEstimate, effects: Plain, presentation: Presentation
) -> Plain:
    entry: Plain = {
        "variance": presentation.variances[name],
        "theta": {
            theta: joint.value[joint.pair_positions(theta)].tolist()
            for theta in sorted(joint.names)
        },
        "effects": effects,
    }
    if "total" in presentation.effects:
        indirect = [effect for effect in ("nie1", "nie0") if effect in presentation.effects]
        entry["proportion_mediated"] = {
            e: _proportion(joint, e, presentation.level) for e in indirect
        }
    if presentation.times:
        entry["curves"] = {
            theta: _curve(joint, theta, presentation) for theta in sorted(joint.names)
        }
    return entry


def bootstrap_summary(joint: JointEstimate, effect: str, level: float) -> Plain:
    """Standard errors and the percentile interval."""
    assert joint.draws is not None
    plus, minus = EFFECTS[effect].labels
    means = (
        joint.draws[:, joint.mean_positions(plus)[-1]]
        - joint.draws[:, joint.mean_positions(minus)[-1]]
    )
    pairs = joint.draws[:, joint.pair_positions(plus)] - joint.draws[:, joint.pair_positions(minus)]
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


def _effect(
    joint: JointEstimate, effect: str, pairs: Estimate, spectra: Spectra, presentation: Presentation
) -> Plain:
    curve, level = joint.over_time(effect), presentation.level
    entry = _last(_wald(curve, level))
    entry["p_value"] = float(curve.p_value[-1]) if entry["se"] else None
    entry["seed_se"] = joint.seed_se(effect)
    entry["pairs"], entry["pairs_se"] = pairs.value.tolist(), pairs.se.tolist()
    if pairs.outcome_part is not None:
        entry["widening"], entry["pairs_widening"] = (
            curve.widening[-1].item(),
            pairs.widening.tolist(),
        )
    entry |= _between_sources(pairs, spectra, presentation)
    entry |= beyond_the_sources(presentation.sample, pairs, curve, level)
    ratios = _risk_ratios(
        presentation.survival(joint.means(EFFECTS[effect].labels)), curve.widening, level
    )
    entry["risk_ratio"] = ratios[-1]
    if presentation.times:
        limits = np.stack(band(curve, level), axis=-1).tolist()
        entry["over_time"] = _wald(curve, level) | {"band": limits, "risk_ratio": ratios}
        weights = area_weights(presentation.start, presentation.times, presentation.stepwise)[1]
        entry["rmst"] = _area(curve, -weights if presentation.risk else weights, level)
        if presentation.risk:
            entry["time_lost"] = _area(curve, weights, level)
    if joint.draws is not None:
        entry["bootstrap"] = bootstrap_summary(joint, effect, level)
    return entry


def _between_sources(pairs: Estimate, spectra: Spectra, presentation: Presentation) -> Plain:
    shares = presentation.shares
    components = decompose(pairs, shares, spectra)
    shrunken = shrink(pairs.value, shares, components)
    entry: Plain = {
        "heterogeneity": {name: asdict(each) for name, each in components.items()},
        "pairs_shrunken": shrunken.tolist(),
    }
    for axis, role in enumerate(presentation.roles):
        by_source = _wald(pairs.margin(shares, axis), presentation.level)
        by_source["shrunken"] = (margin_matrix(shares, axis) @ shrunken.ravel()).tolist()
        entry[f"by_{role}_source"] = by_source
    return entry


def _area(curve: Estimate, weights: FloatArray, level: float, constant: float = 0.0) -> Plain:
    area = curve.mapped(weights[None])
    return _last(_wald(replace(area, value=area.value + constant), level))


def _risk_ratios(survival: Estimate, widening: FloatArray, level: float) -> list[Plain | None]:
    """By horizon; None where a risk is not positive."""
    logged = log_risk_ratio(survival).widened(widening)
    with np.errstate(over="ignore"):
        values = np.exp([logged.value, *logged.interval(level)]).T
    return [
        {"estimate": ratio, "ci": limits} if np.isfinite([ratio, *limits]).all() else None
        for ratio, *limits in values.tolist()
    ]


def _proportion(joint: JointEstimate, effect: str, level: float) -> Plain:
    survival = joint.means([*EFFECTS[effect].labels, *EFFECTS["total"].labels])
    last = np.eye(survival.value.shape[1])[-1:]
    both = survival.mapped(np.kron([[1.0, -1.0, 0.0, 0.0], [0.0, 0.0, 1.0, -1.0]], last))
    limits = fieller(both.widened(np.array([joint.over_time(effect).widening[-1], 1.0])), level)
    ratio = float(both.value[0] / both.value[1]) if both.value[1] else None
    return {
        "estimate": ratio,
        "ci": limits and list(map(float, limits)),
        "informative": limits is not None,
    }


def _curve(joint: JointEstimate, theta: str, presentation: Presentation) -> Plain:
    means, level = joint.means([theta]), presentation.level
    curve = Estimate(means.value.ravel(), means.covariance)
    constant, weights = area_weights(presentation.start, presentation.times, presentation.stepwise)

    def projected(values: FloatArray) -> FloatArray:
        return 1.0 - as_survival(1.0 - values) if presentation.risk else as_survival(values)

    entry = {
        "estimate": projected(curve.value).tolist(),
        "se": curve.se.tolist(),
        "ci": np.stack([projected(x) for x in curve.interval(level)], axis=-1).tolist(),
        "band": np.stack([projected(x) for x in band(curve, level)], axis=-1).tolist(),
        "adjusted_by": float(np.abs(projected(curve.value) - curve.value).max()),
        "rmst": _area(presentation.survival(curve), weights, level, constant),
    }
    return entry | ({"time_lost": _area(curve, weights, level)} if presentation.risk else {})
