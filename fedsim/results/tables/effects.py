"""A result as tables: tidy ones for analysis, and formatted ones for reading."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from estimators.inference.estimate import normal_quantile
from fedsim import formatting
from fedsim.formatting import interval, number
from fedsim.results.document.effects import Plain
from fedsim.results.text import wording


def each_effect(document: Plain) -> Iterator[tuple[str, str, Plain]]:
    for estimator, entry in document["estimators"].items():
        for effect, values in entry["effects"].items():
            yield estimator, effect, values


def tidy(document: Plain) -> pd.DataFrame:
    rows = [
        (estimator, effect, v["estimate"], v["se"], *v["ci"], v["p_value"])
        for estimator, effect, v in each_effect(document)
    ]
    return pd.DataFrame(
        rows, columns=["estimator", "effect", "estimate", "se", "lower", "upper", "p_value"]
    )


def limits(document: Plain, level: float) -> pd.DataFrame:
    table = tidy(document).set_index(["estimator", "effect"])
    widening = [values.get("widening", 1.0) for _, _, values in each_effect(document)]
    half = normal_quantile(level) * table.se * widening
    return pd.DataFrame({"lower": table.estimate - half, "upper": table.estimate + half})


def pairs(document: Plain) -> pd.DataFrame:
    roles, frames = document["roles"], []
    sources = list(product(*(document[f"{role}_sources"] for role in roles)))
    for estimator, effect, values in each_effect(document):
        frame = pd.DataFrame(sources, columns=[f"{role}_source" for role in roles])
        frame.insert(0, "effect", effect)
        frame.insert(0, "estimator", estimator)
        estimate, se = np.ravel(values["pairs"]), np.ravel(values["pairs_se"])
        half = normal_quantile(document["level"]) * se * np.ravel(values.get("pairs_widening", 1.0))
        frames.append(
            frame.assign(estimate=estimate, se=se, lower=estimate - half, upper=estimate + half)
        )
    return pd.concat(frames, ignore_index=True)


def heterogeneity(document: Plain) -> pd.DataFrame:
    return pd.DataFrame(
        {"estimator": estimator, "effect": effect, "component": name, **component}
        for estimator, effect, values in each_effect(document)
        for name, component in values["heterogeneity"].items()
    )


def over_time(document: Plain) -> pd.DataFrame:
    curves = [
        (estimator, effect, v["over_time"])
        for estimator, effect, v in each_effect(document)
        if "over_time" in v
    ]
    for estimator, entry in document["estimators"].items():
        curves += [(estimator, theta, curve) for theta, curve in entry.get("curves", {}).items()]
    rows = [
        (
            estimator,
            name,
            time,
            curve["estimate"][i],
            curve["se"][i],
            *curve["ci"][i],
            *curve["band"][i],
        )
        for estimator, name, curve in curves
        for i, time in enumerate(document["times"])
    ]
    limits = ["lower", "upper", "band_lower", "band_upper"]
    return pd.DataFrame(rows, columns=["estimator", "quantity", "time", "estimate", "se", *limits])


def readable_effects(document: Plain, wide: bool = False) -> pd.DataFrame:
    rows, level = [], formatting.percent(document["level"])
    for estimator, effect, values in each_effect(document):
        row = {
            "Estimator": wording.estimator_title(estimator),
            "Effect": f"{wording.EFFECT_TITLES[effect]} ({effect})",
            "Difference": number(values["estimate"]),
            "SE": number(values["se"]),
            f"{level} interval": interval(values["ci"]),
        }
        if "bootstrap" in values:
            row["Bootstrap interval"] = interval(values["bootstrap"]["ci"])
        if wide:
            row["Risk ratio"] = _with_interval(values["risk_ratio"])
            if "time_lost" in values:
                row["Time lost"] = _with_interval(values["time_lost"])
            elif "rmst" in values:
                row["Restricted mean time"] = _with_interval(values["rmst"])
        rows.append(row)
    return pd.DataFrame(rows)


def _with_interval(values: Plain | None) -> str:
    return "–" if values is None else f"{number(values['estimate'])} ({interval(values['ci'])})"


def readable_heterogeneity(document: Plain) -> pd.DataFrame:
    estimator, effect = wording.leading(document)
    components = document["estimators"][estimator]["effects"][effect]["heterogeneity"]
    rows = [
        (
            wording.component(name),
            number(c["plugin"]),
            number(c["corrected"]),
            formatting.p_value(c["p_value"]),
        )
        for name, c in components.items()
        if c["p_value"] is not None
    ]
    return pd.DataFrame(rows, columns=["Component", "Plug-in", "Corrected", "p-value"])


def readable_flow(patients: list[Plain]) -> pd.DataFrame:
    reasons = list(dict.fromkeys(reason for site in patients for reason in site["left_out"]))
    rows = [
        (
            site["site"],
            site["read"],
            *(site["left_out"].get(r, 0) for r in reasons),
            site["analysed"],
        )
        for site in patients
    ]
    return pd.DataFrame(rows, columns=["Site", "Read", *map(str.capitalize, reasons), "Analysed"])
