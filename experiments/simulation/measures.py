"""Performance measures, each with its Monte Carlo standard error.

The formulas follow Morris, White and Crowther (2019), except that a variance's error uses the
fourth moment. At the level of pairs, biases are averaged over pairs and the rest are medians, as
in the paper's table; a median carries the error of the pair or two that it comes from.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from estimators.arrays import FloatArray
from estimators.inference.estimate import normal_quantile
from experiments.running.experiment import Experiment
from experiments.running.store import Store

COLUMNS = ["cell", "estimator", "effect", "level", "measure", "value", "mcse"]
Measure = tuple[str, float, float]

_AVERAGED = {
    "seed_se": "seed_se",
    "rounds": "rounds",
    "bytes": "bytes",
    "simulated_seconds": "simulated_seconds",
    "unconverged": "unconverged",
    "sources_left_out": "sources_left_out",
    "band_covers": "band_coverage",
    "rmst_covers": "rmst_coverage",
    "bootstrap_covers": "bootstrap_coverage",
    "population_covers": "population_coverage",
    "population_width": "population_width",
    "new_site_covers": "new_site_coverage",
    "new_site_width": "new_site_width",
}
_NULL_EFFECT = 1e-9  # no relative bias below this


def summarize(experiment: Experiment, store: Store) -> pd.DataFrame:
    rows: list[tuple[object, ...]] = []
    for cell in experiment.cells:
        failed = len(store.read(cell.name, None))
        for effect in store.effects(cell):
            stored = store.read(cell.name, effect)
            asked = [cell.study.federation.protocol_name] if cell.runs_plugin else None
            for estimator in (
                list(stored.estimator.unique()) or asked or cell.study.analysis.estimators
            ):
                own = stored[stored.estimator == estimator]
                head = (cell.name, estimator, effect)
                rows += [
                    (*head, "mean", "replicates", len(own), 0.0),
                    (*head, "mean", "failed", failed, 0.0),
                ]
                if len(own):
                    rows += [(*head, "mean", *measure) for measure in _of_means(own)]
                if len(own) and not cell.runs_plugin:
                    rows += [(*head, "pair", *measure) for measure in _of_pairs(own)]
    return pd.DataFrame(rows, columns=COLUMNS)


def _of_means(rows: pd.DataFrame) -> Iterator[Measure]:
    estimate, se, truth = (
        rows[name].to_numpy(float)[:, None] for name in ("estimate", "se", "truth")
    )
    yield "estimate", *_mean(estimate.ravel())
    if not np.isnan(truth).all():
        yield "truth", *_mean(truth.ravel())
    half = normal_quantile(rows.level.iloc[0]) * se * rows.widening.fillna(1).to_numpy()[:, None]
    yield from _performance(estimate, se, half, truth)
    for column, name in _AVERAGED.items():
        if rows[column].notna().any():
            yield name, *_mean(rows[column].dropna().to_numpy(float))
    if rows.paths_p_value.notna().any():
        yield (
            "joint_test_power",
            *_mean(1.0 * (rows.paths_p_value.dropna() < 1 - rows.level.iloc[0]).to_numpy()),
        )
    if rows.serious_warnings.notna().any():
        yield "warned", *_mean(1.0 * (rows.serious_warnings.dropna() > 0).to_numpy())
    named = rows[["subgroup_measure", "subgroup_value"]].dropna()
    scores = named.explode(list(named.columns)).groupby("subgroup_measure", sort=False)
    for name, values in scores.subgroup_value:
        yield name, *_mean(values.to_numpy(float))
    plugin, corrected, p_value, true = (
        _matrix(rows[c]) for c in ("plugin", "corrected", "p_value", "true_component")
    )
    for index, component in enumerate(rows.component.iloc[0] if plugin.size else ()):
        if not np.isnan(p_value[:, index]).all():
            yield f"{component}_plugin", *_mean(plugin[:, index])
            yield f"{component}_corrected", *_mean(corrected[:, index])
            yield (
                f"{component}_rejection",
                *_mean(np.where(np.isnan(p_value), np.nan, p_value < 0.05)[:, index]),
            )
            if true.size:
                yield f"{component}_truth", *_mean(true[:, index])


def _of_pairs(rows: pd.DataFrame) -> Iterator[Measure]:
    estimate, se, truth = (_matrix(rows[f"pair_{name}"]) for name in ("estimate", "se", "truth"))
    served = ~np.isnan(estimate).all(axis=0)
    truth = truth if truth.size else np.full_like(estimate, np.nan)
    widening = _matrix(rows.pair_widening)
    half = normal_quantile(rows.level.iloc[0]) * se * (widening if widening.size else 1.0)
    yield from _performance(*(each[:, served] for each in (estimate, se, half, truth)))


def _performance(
    estimate: FloatArray, se: FloatArray, half: FloatArray, truth: FloatArray
) -> Iterator[Measure]:
    """Arrays are (replicates, estimands), with NaN where an estimand is missing.

    `half` is half the width of each interval.
    """
    error = estimate - truth
    known = not np.isnan(truth).all()
    varying = error if known else estimate  # the truth moves when a replicate loses a source
    counts = (~np.isnan(varying)).sum(axis=0)
    squares = (varying - np.nanmean(varying, axis=0)) ** 2 * counts / np.maximum(counts - 1, 1)
    values = {
        "empirical_variance": np.where(counts > 1, squares, np.nan),
        "model_variance": se**2,
        "interval_width": 2 * half,
        "power": np.where(np.isnan(estimate + se), np.nan, np.abs(estimate) > half),
    }
    if known:
        scored = error[~np.isnan(error).all(axis=1)], truth[~np.isnan(error).all(axis=1)]
        yield "bias", *_mean(np.nanmean(scored[0], axis=1))
        if np.nanmin(np.abs(truth)) > _NULL_EFFECT:
            yield "relative_bias", *_mean(np.nanmean(scored[0] / scored[1], axis=1))
        values["mse"] = error**2
        values["coverage"] = np.where(np.isnan(error + se), np.nan, np.abs(error) <= half)
    for name, matrix in values.items():
        ranked = sorted(_mean(column) for column in matrix.T if not np.isnan(column).all())
        if ranked:
            value, mcse = np.mean(
                [ranked[(len(ranked) - 1) // 2], ranked[len(ranked) // 2]], axis=0
            )
            yield name, float(value), float(mcse)


def _mean(values: FloatArray) -> tuple[float, float]:
    values = values[~np.isnan(values)]
    spread = values.std(ddof=1) if len(values) > 1 else np.nan
    if not len(values):  # a plug-in's quantity may never be finite
        return np.nan, np.nan
    return float(values.mean()), float(spread / np.sqrt(len(values)))


def _matrix(column: pd.Series) -> FloatArray:
    """Lists as rows, padded with NaN."""
    lists = [np.zeros(0) if value is None else value for value in column]
    result = np.full((len(lists), max(map(len, lists))), np.nan)
    for row, values in zip(result, lists, strict=True):
        row[: len(values)] = values
    return result
