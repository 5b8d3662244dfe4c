"""The plots of simulation, stress and region studies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from estimators.inference.estimate import normal_quantile
from fedsim.results.figures import COLOURS, ForestRow, figure, forest
from fedsim.results.wording import EFFECT_TITLES, estimator_title

_LOLLIPOPS = {
    "bias": "Bias",
    "empirical_variance": "Empirical variance",
    "coverage": "Coverage",
    "power": "Power",
}
_STRESSED = {
    "bias": "Bias",
    "coverage": "Coverage",
    "bytes": "Megabytes",
    "simulated_seconds": "Simulated seconds",
}


def zip_plot(panels: Mapping[str, pd.DataFrame]) -> Figure:
    """Intervals around the truth, ranked by how far they are from it."""
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    with figure(3.4 * columns + 0.4, 3.0 * rows) as plot:
        for index, (title, replicates) in enumerate(panels.items(), start=1):
            axes, level = (
                plot.add_subplot(rows, columns, index, sharex=plot.axes[0] if plot.axes else None),
                replicates.level.iloc[0],
            )
            error, se = (
                (replicates.estimate - replicates.truth).to_numpy(),
                replicates.se.to_numpy(),
            )
            order = np.argsort(np.abs(error) / se)
            error, half = error[order], normal_quantile(level) * se[order]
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
            own, reference = (means.measure == measure).to_numpy(), level * (measure == "coverage")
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


def stress_plot(table: pd.DataFrame, level: float) -> Figure:
    """Each measure against the rounds used: a colour for each method, a line for each network."""
    styles = ("o-", "s--", "^:", "d-.")
    with figure(10, 7.5) as plot:
        panels = plot.subplots(2, 2, sharex=True).ravel()
        methods, networks = list(table.method.unique()), list(table.network.unique())
        for axes, (measure, title) in zip(panels, _STRESSED.items(), strict=True):
            lines: Any = table.sort_values("rounds").groupby(["method", "network"], sort=False)
            for (method, network), line in lines if measure in table else ():
                scale, colour = (
                    1e-6 if measure == "bytes" else 1.0,
                    COLOURS[methods.index(method) % len(COLOURS)],
                )
                errors = 1.96 * scale * line[f"{measure}_mcse"]
                style = styles[networks.index(network) % len(styles)]
                axes.errorbar(
                    line.rounds, scale * line[measure], errors, fmt=style, color=colour, ms=4, lw=1
                )
            axes.set(title=title, xlabel="Rounds used")
        panels[0].axhline(0, color="#999999", linewidth=0.8)
        panels[1].axhline(level, color="#999999", linewidth=0.8)
        for index, method in enumerate(methods):
            panels[0].plot([], [], color=COLOURS[index % len(COLOURS)], label=method)
        for index, network in enumerate(networks):
            panels[0].plot(
                [], [], styles[index % len(styles)], color="black", ms=4, lw=1, label=network
            )
        plot.legend(loc="outside lower center", ncols=4)
    return plot


def epsilon_plot(table: pd.DataFrame, level: float) -> Figure:
    """Each measure against ε. A dashed line has the same without privacy."""
    titles = {"rmse": "Root mean squared error", "bias": "Bias", "coverage": "Coverage"}
    private = table.dropna(subset="epsilon").sort_values("epsilon")
    with figure(11, 3.8) as plot:
        for axes, (measure, title) in zip(plot.subplots(1, 3), titles.items(), strict=True):
            lines: Any = private.groupby(["method", "network"]) if measure in table else ()
            for labels, line in lines:
                errors, label = 1.96 * line[f"{measure}_mcse"], ", ".join(labels)
                axes.errorbar(line.epsilon, line[measure], errors, fmt="o-", ms=4, label=label)
            for value in table[table.epsilon.isna()][measure][:1] if measure in table else ():
                axes.axhline(value, color="black", linestyle="--", lw=0.9, label="not private")
            _epsilon_axis(axes, private.epsilon)
            axes.set_title(title)
        plot.axes[-1].axhline(level, color="#999999", linewidth=0.8)
        plot.legend(*plot.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return plot


def leakage_by_epsilon_plot(worst: pd.DataFrame) -> Figure:
    """The coordinator's best AUC against ε, for each site. Dashed lines are without privacy."""
    with figure(7.5, 3.8) as plot:
        axes, scored = plot.subplots(), worst[worst.party == "coordinator"].dropna(subset="auc")
        for index, (site, own) in enumerate(scored.groupby("site", sort=False)):
            colour, private = COLOURS[index % len(COLOURS)], own.dropna(subset="epsilon")
            private, label = (
                private.sort_values("epsilon"),
                f"{site}, {own.patients.max():,} patients",
            )
            errors = 1.96 * private.auc_mcse.fillna(0)
            axes.errorbar(private.epsilon, private.auc, errors, fmt="o-", color=colour, label=label)
            for value in own.auc[own.epsilon.isna()][:1]:
                axes.axhline(value, color=colour, linestyle="--", linewidth=0.9)
        axes.axhline(0.5, color="#999999", linewidth=0.8)
        _epsilon_axis(axes, worst.epsilon.dropna())
        axes.set(ylabel="AUC of membership", title="What the coordinator can tell")
        plot.legend(loc="outside right upper")
    return plot


def _epsilon_axis(axes: Axes, values: pd.Series) -> None:
    axes.set(xscale="log", xlabel="ε")
    axes.set_xticks(values.unique(), [f"{value:g}" for value in values.unique()])
    axes.minorticks_off()


def regions_plot(table: pd.DataFrame, estimator: str, effect: str) -> Figure:
    rows = table[(table.estimator == estimator) & (table.effect == effect)]
    wording = {"main": "Target {} (as planned)", "target": "Target {}", "leave_out": "Without {}"}
    labels = [wording[row.analysis].format(row.site) for row in rows.itertuples()]
    with figure(8.6, 1.3 + 0.27 * len(rows)) as plot:
        axes = plot.subplots()
        limits = rows[["lower", "upper"]].to_numpy().tolist()
        drawn = [
            ForestRow(label, "diamond" if analysis == "main" else "square", estimate, ci)
            for label, analysis, estimate, ci in zip(
                labels, rows.analysis, rows.estimate, limits, strict=True
            )
        ]
        forest(axes, drawn)
        axes.set(
            title=f"{EFFECT_TITLES[effect]} ({estimator_title(estimator)})",
            xlabel=f"Difference in {rows.scale.iloc[0]}",
        )
    return plot


def leakage_plot(worst: pd.DataFrame) -> Figure:
    """The best reader's AUC against a site's size, with a panel for each party."""
    parties, cells = worst.dropna(subset="auc").groupby("party"), list(worst.cell.unique())
    with figure(3.6 * max(parties.ngroups, 1) + 2.6, max(3.2, 0.22 * len(cells))) as plot:
        for index, (party, of_party) in enumerate(parties, start=1):
            axes = plot.add_subplot(1, parties.ngroups, index)
            for cell, own in of_party.groupby("cell", sort=False):
                place = cells.index(cell)
                style: dict[str, Any] = {
                    "color": COLOURS[place % len(COLOURS)],
                    "marker": "osD^v"[place // len(COLOURS) % 5],
                }
                axes.plot(own.patients, own.auc, label=cell if index == 1 else None, **style)
            axes.axhline(0.5, color="#999999", linestyle="--", linewidth=0.8)
            axes.set(xscale="log", ylim=(0.4, 1.0), xlabel="Patients", ylabel="AUC of membership")
            axes.set_title(str(party).capitalize())
        if parties.ngroups:
            plot.legend(loc="outside right upper", fontsize=7)
    return plot
