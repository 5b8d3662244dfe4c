"""The tables of sensitivity, of the population of sites, and of subgroups.

A result of the first release has none of these, and its notes say so.
"""

from math import nan

import pandas as pd

from estimators.estimand.effects import EFFECTS
from estimators.sensitivity.bound import bias_bound
from fedsim.results.contents.effect import EffectEntry
from fedsim.results.contents.whole import MediationContents

_BOUNDS = ("scale", "robustness_value", "robustness_value_limit", "e_value", "e_value_limit")
_BENCHMARK = ("covariate", "outcome_strength", "weight_strength", "bias")


def why_unbounded(values: EffectEntry, effect: str) -> str:
    """Empty where there is a bound."""
    if not EFFECTS[effect].is_indirect:
        return "none is derived for a direct or a total effect"
    return "" if values.sensitivity else values.no_sensitivity


def sensitivity(contents: MediationContents, strengths: tuple[float, float] | None) -> pd.DataFrame:
    rows = []
    for estimator, effect, values in contents.each_effect():
        if EFFECTS[effect].is_indirect:
            bound = values.sensitivity
            low, high = values.ci
            given = [getattr(bound, key, None) for key in _BOUNDS]
            numbers = [nan if number is None else number for number in given]
            if strengths:
                bias = bias_bound(bound.scale if bound else nan, *strengths)
                numbers += [bias, low - bias, high + bias]
            note = why_unbounded(values, effect)
            rows.append((estimator, effect, values.estimate, *numbers, note))
    moved = ("bias", "lower", "upper") if strengths else ()
    return pd.DataFrame(rows, columns=["estimator", "effect", "estimate", *_BOUNDS, *moved, "note"])


def benchmarks(contents: MediationContents) -> pd.DataFrame:
    """They are the same for every estimator."""
    first, *_ = contents.estimators.values()
    rows = [
        (effect, kind, *(getattr(benchmark, key) for key in _BENCHMARK))
        for effect, values in first.effects.items()
        if (bound := values.sensitivity)
        for kind, own in (("confounder", bound), ("modifier", bound.transport))
        for benchmark in own.benchmarks
    ]
    return pd.DataFrame(rows, columns=["effect", "kind", *_BENCHMARK])


def population(contents: MediationContents) -> pd.DataFrame:
    rows = []
    for estimator, effect, values in contents.each_effect():
        mean = values.population
        limits = [*(mean.ci or [nan, nan]), *(values.new_site.interval or [nan, nan])]
        rows.append((estimator, effect, values.estimate, *limits, mean.reason))
    names = ["lower", "upper", "new_site_lower", "new_site_upper"]
    return pd.DataFrame(rows, columns=["estimator", "effect", "estimate", *names, "note"])


def subgroups(contents: MediationContents) -> pd.DataFrame:
    rows = [
        (
            *(entry.variable, level.level, estimator, effect, x.estimate, x.se),
            *(*x.ci, x.p_value, entry.p_difference(estimator, effect)),
        )
        for entry in contents.subgroups
        for level in entry.levels
        for estimator, effects in level.estimators.items()
        for effect, x in effects.items()
    ]
    numbers = ["estimate", "se", "lower", "upper", "p_value", "p_difference"]
    table = pd.DataFrame(rows, columns=["variable", "level", "estimator", "effect", *numbers])
    return table.astype(dict.fromkeys(numbers, float))
