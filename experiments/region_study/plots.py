"""The plot of a region study."""

import pandas as pd
from matplotlib.figure import Figure

from fedsim.results.report.figures import ForestRow, figure, forest
from fedsim.results.wording import EFFECT_TITLES, estimator_title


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
