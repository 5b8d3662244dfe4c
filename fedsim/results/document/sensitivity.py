"""An indirect effect's sensitivity to what is not measured."""

from estimators.sensitivity.bound import Sensitivity, bias_bound, e_value, robustness_value
from fedsim.results.contents.effect import BiasBound, ConfoundingBound, EffectEntry, LikeCovariate


def describe_sensitivity(
    bound: Sensitivity, effect: EffectEntry, one_source: bool
) -> ConfoundingBound:
    """The E-value is derived only for `one_source` in both roles."""

    def like(covariate: str, outcome: float, weight: float) -> LikeCovariate:
        return LikeCovariate(
            covariate=covariate,
            outcome_strength=outcome,
            weight_strength=weight,
            bias=bias_bound(bound.scale, outcome, weight),
        )

    transport = BiasBound(
        scale=bound.scale,
        robustness_value=robustness_value(effect.estimate, bound.scale),
        robustness_value_limit=robustness_value(_nearer(effect.ci, 0.0), bound.scale),
        benchmarks=[like(x.covariate, x.outcome, x.site) for x in bound.benchmarks],
    )
    ratio = effect.risk_ratio if effect.risk_ratio and effect.risk_ratio.estimate > 0 else None
    return ConfoundingBound(
        scale=transport.scale,
        robustness_value=transport.robustness_value,
        robustness_value_limit=transport.robustness_value_limit,
        benchmarks=[like(x.covariate, x.outcome, x.mediator) for x in bound.benchmarks],
        pairs_scale=bound.pair_scales.tolist(),
        e_value=e_value(ratio.estimate) if ratio else None,
        e_value_limit=e_value(_nearer(ratio.ci, 1.0)) if ratio else None,
        e_value_is_exact=one_source,
        transport=transport,
    )


def _nearer(limits: list[float], null: float) -> float:
    """The point of an interval that is closest to no effect."""
    low, high = limits
    return min(max(null, low), high)
