"""The plots of a simulation study."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from estimators.inference.estimate import normal_quantile
from fedsim.results.report.figures import COLOURS, figure
from fedsim.results.wording import estimator_title

_LOLLIPOPS = {
    "bias": "Bias",
    "empirical_variance": "Empirical variance",
    "coverage": "Coverage",
    "power": "Power",
}


def zip_plot(panels: Mapping[str, pd.DataFrame]) -> Figure:
    """Intervals around the truth, ranked by how far they are from it."""
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    with figure(3.4 * columns + 0.4, 3.0 * rows) as plot:
        for index, (title, replicates) in enumerate(panels.items(), start=1):
            axes = plot.add_subplot(
                rows, columns, index, sharex=plot.axes[0] if plot.axes else None
            )
            level = replicates.level.iloc[0]
            error = (replicates.estimate - replicates.truth).to_numpy()
            se = replicates.se.to_numpy()
            order = np.argsort(np.abs(error) / se)
            error = error[order]
            half = normal_quantile(level) * se[order]
            colours = np.where(np.abs(error) <= half, COLOURS[0], COLOURS[1]).tolist()
            centile = 100 * (np.arange(len(order)) + 0.5) / len(order)
            axes.hlines(centile, error - half, error + half, colors=colours, linewidth=0.7)
            axes.axvline(0, color="black", linewidth=0.8)
            axes.axhline(100 * level, color="#999999", linestyle="--", linewidth=0.8)
            axes.locator_params(axis="x", nbins=4)
            axes.set(xlabel="Interval minus truth", ylabel="Centile of |z|")
            axes.set_title(title, fontsize=8.5, wrap=True)
    return plot


def lollipop_plot(summary: pd.DataFrame, level: float) -> Figure:
    """Measures of the mean effect, with 95% Monte Carlo intervals."""
    means = summary[(summary.level == "mean") & summary.measure.isin(_LOLLIPOPS)]
    labels = means.estimator.map(estimator_title) + ", " + means.effect
    labels = means.cell + ": " + labels if summary.cell.nunique() > 1 else labels
    place, names = pd.factorize(labels)
    present = [measure for measure in _LOLLIPOPS if (means.measure == measure).any()]
    with figure(11, 1.2 + 0.3 * len(names)) as plot:
        panels = plot.subplots(1, len(present), sharey=True, squeeze=False)[0]
        for axes, measure in zip(panels, present, strict=True):
            own = (means.measure == measure).to_numpy()
            reference = level * (measure == "coverage")
            axes.hlines(place[own], reference, means.value[own], color=COLOURS[0], linewidth=0.8)
            axes.errorbar(
                means.value[own],
                place[own],
                xerr=1.96 * means.mcse[own],
                fmt="o",
                capsize=4,
                elinewidth=0,
            )
            axes.axvline(reference, color="#999999", linewidth=0.8)
            axes.locator_params(axis="x", nbins=3)
            axes.set_title(_LOLLIPOPS[measure])
        panels[0].set_yticks(range(len(names)), list(names))
        panels[0].set_ylim(len(names) - 0.5, -0.5)
    return plot
