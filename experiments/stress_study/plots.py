"""The plots of a stress study."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from experiments.running.epsilon_axis import epsilon_axis
from fedsim.results.report.figures import COLOURS, figure

_STRESSED = {
    "bias": "Bias",
    "coverage": "Coverage",
    "bytes": "Megabytes",
    "simulated_seconds": "Simulated seconds",
}


def stress_plot(table: pd.DataFrame, level: float) -> Figure:
    """Each measure against the rounds used: a colour for each method, a line for each network."""
    styles = ("o-", "s--", "^:", "d-.")
    with figure(10, 7.5) as plot:
        panels = plot.subplots(2, 2, sharex=True).ravel()
        methods = list(table.method.unique())
        networks = list(table.network.unique())
        for axes, (measure, title) in zip(panels, _STRESSED.items(), strict=True):
            lines: Any = table.sort_values("rounds").groupby(["method", "network"], sort=False)
            if measure in table:
                for (method, network), line in lines:
                    scale = 1e-6 if measure == "bytes" else 1.0
                    colour = COLOURS[methods.index(method) % len(COLOURS)]
                    errors = 1.96 * scale * line[f"{measure}_mcse"]
                    style = styles[networks.index(network) % len(styles)]
                    axes.errorbar(
                        line.rounds,
                        scale * line[measure],
                        errors,
                        fmt=style,
                        color=colour,
                        ms=4,
                        lw=1,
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
                errors = 1.96 * line[f"{measure}_mcse"]
                label = ", ".join(labels)
                axes.errorbar(line.epsilon, line[measure], errors, fmt="o-", ms=4, label=label)
            if measure in table:
                for value in table[table.epsilon.isna()][measure][:1]:
                    axes.axhline(value, color="black", linestyle="--", lw=0.9, label="not private")
            epsilon_axis(axes, private.epsilon)
            axes.set_title(title)
        plot.axes[-1].axhline(level, color="#999999", linewidth=0.8)
        plot.legend(*plot.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return plot
