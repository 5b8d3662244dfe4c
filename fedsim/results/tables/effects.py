"""The tables of effects, pairs, heterogeneity, curves and the patient flow."""

from itertools import product

import numpy as np
import pandas as pd

from estimators.inference.estimate import normal_quantile
from fedsim import formatting
from fedsim.formatting import interval, number
from fedsim.results import wording
from fedsim.results.contents.effect import OverTime, RiskRatio, WithInterval
from fedsim.results.contents.event import CounterfactualCurve
from fedsim.results.contents.patients import PatientFlow
from fedsim.results.contents.whole import MediationContents


def tidy(contents: MediationContents) -> pd.DataFrame:
    rows = [
        (estimator, effect, v.estimate, v.se, *v.ci, v.p_value)
        for estimator, effect, v in contents.each_effect()
    ]
    return pd.DataFrame(
        rows, columns=["estimator", "effect", "estimate", "se", "lower", "upper", "p_value"]
    )


def limits(contents: MediationContents, level: float) -> pd.DataFrame:
    table = tidy(contents).set_index(["estimator", "effect"])
    widening = [values.widening for _, _, values in contents.each_effect()]
    half = normal_quantile(level) * table.se * widening
    return pd.DataFrame({"lower": table.estimate - half, "upper": table.estimate + half})


def pairs(contents: MediationContents) -> pd.DataFrame:
    roles = contents.roles
    frames = []
    sources = list(product(*(contents.sources(role) for role in roles)))
    for estimator, effect, values in contents.each_effect():
        frame = pd.DataFrame(sources, columns=[f"{role}_source" for role in roles])
        frame.insert(0, "effect", effect)
        frame.insert(0, "estimator", estimator)
        estimate = np.ravel(values.pairs)
        se = np.ravel(values.pairs_se)
        half = normal_quantile(contents.level) * se * np.ravel(values.pairs_widening)
        frames.append(
            frame.assign(estimate=estimate, se=se, lower=estimate - half, upper=estimate + half)
        )
    return pd.concat(frames, ignore_index=True)


def heterogeneity(contents: MediationContents) -> pd.DataFrame:
    return pd.DataFrame(
        {"estimator": estimator, "effect": effect, "component": name, **component.as_plain()}
        for estimator, effect, values in contents.each_effect()
        for name, component in values.heterogeneity.items()
    )


def over_time(contents: MediationContents) -> pd.DataFrame:
    curves: list[tuple[str, str, OverTime | CounterfactualCurve]] = [
        (estimator, effect, v.over_time)
        for estimator, effect, v in contents.each_effect()
        if v.over_time
    ]
    for estimator, entry in contents.estimators.items():
        curves += [(estimator, theta, curve) for theta, curve in entry.curves.items()]
    rows = [
        (
            estimator,
            name,
            time,
            curve.estimate[i],
            curve.se[i],
            *curve.ci[i],
            *curve.band[i],
        )
        for estimator, name, curve in curves
        for i, time in enumerate(contents.times)
    ]
    limits = ["lower", "upper", "band_lower", "band_upper"]
    return pd.DataFrame(rows, columns=["estimator", "quantity", "time", "estimate", "se", *limits])


def readable_effects(contents: MediationContents, wide: bool = False) -> pd.DataFrame:
    rows = []
    level = formatting.percent(contents.level)
    for estimator, effect, values in contents.each_effect():
        row = {
            "Estimator": wording.estimator_title(estimator),
            "Effect": f"{wording.EFFECT_TITLES[effect]} ({effect})",
            "Difference": number(values.estimate),
            "SE": number(values.se),
            f"{level} interval": interval(values.ci),
        }
        if values.bootstrap:
            row["Bootstrap interval"] = interval(values.bootstrap.ci)
        if wide:
            row["Risk ratio"] = _with_interval(values.risk_ratio)
            if values.time_lost:
                row["Time lost"] = _with_interval(values.time_lost)
            elif values.rmst:
                row["Restricted mean time"] = _with_interval(values.rmst)
        rows.append(row)
    return pd.DataFrame(rows)


def _with_interval(values: RiskRatio | WithInterval | None) -> str:
    return "–" if values is None else f"{number(values.estimate)} ({interval(values.ci)})"


def readable_crude(contents: MediationContents) -> pd.DataFrame:
    """Beside the leading estimator's mean over pairs, where the study asks for that."""
    crude = contents.crude
    if crude is None:
        return pd.DataFrame()
    entry = contents.estimators[wording.leading(contents)[0]]

    def adjusted(theta: str) -> str:
        if theta not in entry.theta:
            return "–"
        mean = np.array(entry.theta[theta])
        for role in contents.roles:
            mean = np.tensordot(contents.source_weights[role], mean, axes=1)
        return number(float(mean))

    rows = [
        ("Treated", _with_interval(crude.treated), adjusted("a1_m1")),
        ("Untreated", _with_interval(crude.untreated), adjusted("a0_m0")),
        (
            "Difference",
            _with_interval(crude.difference),
            _with_interval(entry.effects.get("total")),
        ),
    ]
    return pd.DataFrame(rows, columns=[contents.scale.capitalize(), "Crude", "Adjusted"])


def readable_heterogeneity(contents: MediationContents) -> pd.DataFrame:
    estimator, effect = wording.leading(contents)
    components = contents.effect(estimator, effect).heterogeneity
    rows = [
        (
            wording.component(name),
            number(c.plugin),
            number(c.corrected),
            formatting.p_value(c.p_value),
        )
        for name, c in components.items()
        if c.p_value is not None
    ]
    return pd.DataFrame(rows, columns=["Component", "Plug-in", "Corrected", "p-value"])


def readable_flow(patients: list[PatientFlow]) -> pd.DataFrame:
    reasons = list(dict.fromkeys(reason for site in patients for reason in site.left_out))
    visits = list(dict.fromkeys(visit for site in patients for visit in site.lacking))
    rows = [
        (
            site.site,
            site.read,
            *(site.left_out.get(reason, 0) for reason in reasons),
            site.analysed,
            *(site.lacking.get(visit, 0) for visit in visits),
        )
        for site in patients
    ]
    titles = ["Site", "Read", *map(str.capitalize, reasons), "Analysed"]
    return pd.DataFrame(rows, columns=[*titles, *(f"Lacking {visit}" for visit in visits)])


def readable_further_rows(patients: list[PatientFlow]) -> pd.DataFrame:
    """What became of the rows of further tables, and of those that windows pick from."""
    rows = [
        (site.site, source.capitalize()[:1] + source[1:], fate, count)
        for site in patients
        for source, by_fate in site.further.items()
        for fate, count in by_fate.items()
        if count
    ]
    return pd.DataFrame(rows, columns=["Site", "In", "Rows", "Count"])
