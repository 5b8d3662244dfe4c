"""An indirect effect's sensitivity to what is not measured, as the plain data of `result.json`."""

from typing import Any

from estimators.sensitivity.bound import Sensitivity, bias_bound, e_value, robustness_value


def describe_sensitivity(
    bound: Sensitivity, effect: dict[str, Any], one_source: bool
) -> dict[str, Any]:
    """`effect` has the estimate, its interval and its risk ratio. The E-value is derived only for
    `one_source` in both roles."""
    shared = {
        "scale": bound.scale,
        "robustness_value": robustness_value(effect["estimate"], bound.scale),
        "robustness_value_limit": robustness_value(_nearer(effect["ci"], 0.0), bound.scale),
    }

    def benchmark(covariate: str, outcome: float, weight: float) -> dict[str, Any]:
        strengths = {"outcome_strength": outcome, "weight_strength": weight}
        return {
            "covariate": covariate,
            **strengths,
            "bias": bias_bound(bound.scale, outcome, weight),
        }

    ratio = effect["risk_ratio"]
    has_ratio = ratio is not None and ratio["estimate"] > 0
    return {
        **shared,
        "pairs_scale": bound.pair_scales.tolist(),
        "e_value": e_value(ratio["estimate"]) if has_ratio else None,
        "e_value_limit": e_value(_nearer(ratio["ci"], 1.0)) if has_ratio else None,
        "e_value_is_exact": one_source,
        "benchmarks": [benchmark(x.covariate, x.outcome, x.mediator) for x in bound.benchmarks],
        "transport": {
            **shared,
            "benchmarks": [benchmark(x.covariate, x.outcome, x.site) for x in bound.benchmarks],
        },
    }


def _nearer(limits: list[float], null: float) -> float:
    """The point of an interval that is closest to no effect."""
    low, high = limits
    return min(max(null, low), high)
