"""What a simulation found, in a few sentences about its leading estimator and effect."""

import numpy as np
import pandas as pd

from fedsim.formatting import number, percent
from fedsim.results.wording import estimator_title, leading_estimator

_CLEAR = 2.0  # Monte Carlo errors
_MOST_NAMED = 3  # cells


def finding(measures: pd.DataFrame, level: float) -> str:
    """Empty where no replicate succeeded."""
    rows = measures[measures.level == "mean"]
    succeeded = rows[rows.measure == "estimate"]
    if not len(succeeded):
        return ""
    estimator = leading_estimator(list(succeeded.estimator.unique()))
    effect = succeeded.effect[succeeded.estimator == estimator].iloc[0]
    own = rows[(rows.estimator == estimator) & (rows.effect == effect)]
    by_measure = {name: group.dropna(subset="value") for name, group in own.groupby("measure")}
    known = {name: group for name, group in by_measure.items() if len(group)}
    subject = f"{estimator_title(estimator)}'s"
    if "bias" not in known:
        mean = _span(known.get("estimate", own.head(0)), 1.0, "")
        return f"{subject} estimate of {effect} averaged {mean}; the truth is not known."
    bias = (
        _span(known["relative_bias"], 100, "%")
        if "relative_bias" in known
        else _span(known["bias"], 1.0, "")
    )
    if "coverage" not in known:
        return f"{subject} estimate of {effect} had a bias of {bias}."
    if "population_coverage" in known:
        return (
            f"{subject} {percent(level)} interval for {effect} in the population of sites "
            f"{_coverage(known['population_coverage'], own, level)}. That for a new site covered "
            f"{_span(known['new_site_coverage'], 100, '%')}, and that for fixed sources "
            f"{_span(known['coverage'], 100, '%')}. The bias was {bias}."
        )
    covered = _coverage(known["coverage"], own, level)
    return f"{subject} {percent(level)} interval for {effect} {covered}, and its bias was {bias}."


def _coverage(coverage: pd.DataFrame, measures: pd.DataFrame, level: float) -> str:
    """It is judged by the Monte Carlo error that the nominal level would have."""
    counts = measures[measures.measure == "replicates"].set_index("cell").value[coverage.cell]
    error = np.sqrt(level * (1 - level) / counts.to_numpy())
    short = coverage.cell[coverage.value.to_numpy() < level - _CLEAR * error]
    text = f"covered the truth in {_span(coverage, 100, '%')} of replicates"
    if not len(short):
        return f"{text}, which is not clearly below its level"
    cells = "; ".join(short) if len(short) <= _MOST_NAMED else f"{len(short)} cells"
    return f"{text}, which is too few" + f" in {cells}" * (len(coverage) > 1)


def _span(rows: pd.DataFrame, scale: float, unit: str) -> str:
    """Over the cells."""
    ends = (f"{number(scale * value)}{unit}" for value in (rows.value.min(), rows.value.max()))
    return " to ".join(dict.fromkeys(ends))
