"""The tables of sensitivity, of the population of sites, and of subgroups.

A result of the first release has none of these, and its notes say so.
"""

from math import nan

import pandas as pd

from estimators.estimand.effects import EFFECTS
from estimators.sensitivity.bound import bias_bound
from fedsim.results.document.effects import Plain
from fedsim.results.tables.effects import each_effect

EARLIER_RELEASE = "this result is from a release that did not give it; run the study again"
_BOUNDS = ("scale", "robustness_value", "robustness_value_limit", "e_value", "e_value_limit")
_BENCHMARK = ("covariate", "outcome_strength", "weight_strength", "bias")


def why_unbounded(values: Plain, effect: str) -> str:
    """Empty where there is a bound."""
    if not EFFECTS[effect].is_indirect:
        return "none is derived for a direct or a total effect"
    return "" if values.get("sensitivity") else values.get("no_sensitivity", EARLIER_RELEASE)


def sensitivity(document: Plain, strengths: tuple[float, float] | None) -> pd.DataFrame:
    rows = []
    for estimator, effect, values in each_effect(document):
        if EFFECTS[effect].is_indirect:
            bound, (low, high) = values.get("sensitivity") or {}, values["ci"]
            numbers = [nan if bound.get(key) is None else bound[key] for key in _BOUNDS]
            if strengths:
                bias = bias_bound(bound.get("scale", nan), *strengths)
                numbers += [bias, low - bias, high + bias]
            note = why_unbounded(values, effect)
            rows.append((estimator, effect, values["estimate"], *numbers, note))
    moved = ("bias", "lower", "upper") if strengths else ()
    return pd.DataFrame(rows, columns=["estimator", "effect", "estimate", *_BOUNDS, *moved, "note"])


def benchmarks(document: Plain) -> pd.DataFrame:
    """They are the same for every estimator."""
    first, *_ = document["estimators"].values()
    rows = [
        (effect, kind, *(benchmark[key] for key in _BENCHMARK))
        for effect, values in first["effects"].items()
        if (bound := values.get("sensitivity"))
        for kind, own in (("confounder", bound), ("modifier", bound["transport"]))
        for benchmark in own["benchmarks"]
    ]
    return pd.DataFrame(rows, columns=["effect", "kind", *_BENCHMARK])


def population(document: Plain) -> pd.DataFrame:
    rows = []
    for estimator, effect, values in each_effect(document):
        mean = values.get("population", {"ci": None, "reason": EARLIER_RELEASE})
        limits = [*mean["ci"], *values["new_site"]["interval"]] if mean["ci"] else [nan] * 4
        rows.append((estimator, effect, values["estimate"], *limits, mean.get("reason", "")))
    names = ["lower", "upper", "new_site_lower", "new_site_upper"]
    return pd.DataFrame(rows, columns=["estimator", "effect", "estimate", *names, "note"])


def subgroups(document: Plain) -> pd.DataFrame:
    rows = [
        (
            *(entry["variable"], level["level"], estimator, effect, x["estimate"], x["se"]),
            *(*x["ci"], x["p_value"], p_difference(entry, estimator, effect)),
        )
        for entry in document.get("subgroups", ())
        for level in entry["levels"]
        for estimator, effects in level["estimators"].items()
        for effect, x in effects.items()
    ]
    numbers = ["estimate", "se", "lower", "upper", "p_value", "p_difference"]
    table = pd.DataFrame(rows, columns=["variable", "level", "estimator", "effect", *numbers])
    return table.astype(dict.fromkeys(numbers, float))


def p_difference(entry: Plain, estimator: str, effect: str) -> float | None:
    """For one covariate's entry under `subgroups`."""
    return entry["tests"].get(estimator, {}).get(effect, {}).get("p_value")
