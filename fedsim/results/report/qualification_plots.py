"""The contour plot of sensitivity, and the forest plots of subgroups and of mediators."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fedsim.results import wording
from fedsim.results.contents.whole import MediationContents
from fedsim.results.report.figures import COLOURS, GREY, ForestRow, figure, forest
from fedsim.results.report.plots import axis_label, title
from fedsim.results.tables.mediators import parts_of
from fedsim.results.text.qualifications import p_text

_MOST_BENCHMARKS = 3
_WIDEST = 0.95


def contours(contents: MediationContents, estimator: str, effect: str, transport: bool) -> Figure:
    """The axes are C_D² / (1 + C_D²) and C_Y², so the robustness value lies on the diagonal."""
    values = contents.effect(estimator, effect)
    assert values.sensitivity is not None
    bound = values.sensitivity.transport if transport else values.sensitivity
    strongest = sorted(bound.benchmarks, key=lambda each: -each.bias)[:_MOST_BENCHMARKS]
    points = {
        wording.name_of(contents, each.covariate): (
            each.weight_strength / (1 + each.weight_strength),
            each.outcome_strength,
        )
        for each in strongest
    }
    reach = np.max([(2 * bound.robustness_value,) * 2, (0.01, 0.01), *points.values()], axis=0)
    x, y = (min(1.25 * most, _WIDEST) * np.linspace(0, 1, 120) ** 2 for most in reach)
    bias = bound.scale * np.sqrt(np.outer(y, x / (1 - x)))
    direction = 1.0 if values.estimate >= 0 else -1.0
    with figure(7.6, 4.6) as plot:
        axes = plot.subplots()
        if bias.any():
            _what_is_left(axes, x, y, 100 * (values.estimate - direction * bias))
            nearer = direction * values.ci[int(direction < 0)]
            _boundary(axes, (x, y, bias), abs(values.estimate), "-", "The estimate is zero")
            _boundary(axes, (x, y, bias), nearer, "--", "Its interval reaches zero")
        for marker, (name, point) in zip("osD", points.items(), strict=False):
            axes.plot(*point, marker, color=COLOURS[0], label=f"Like {name}", clip_on=False)
        cause = "effect modifier" if transport else "confounder"
        axes.set_title(
            f"{title(estimator, effect)}: what an unmeasured {cause} could leave, in points"
        )
        weights = "site" if transport else "mediator"
        axes.set_xlabel(f"Share of the weights' variation that it explains, through the {weights}")
        axes.set_ylabel("Share of the outcome's that it explains")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(PercentFormatter(1.0))
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="center left", bbox_to_anchor=(1.0, 0.5))
    return plot


def _what_is_left(axes: Axes, x: np.ndarray, y: np.ndarray, left: np.ndarray) -> None:
    """Round values, each labelled where it crosses the middle part of the diagonal. Beyond that
    the bias grows without bound. Zero has a line of its own."""
    diagonal = left.diagonal()
    low, high = sorted(np.interp([0.04 * x[-1], 0.7 * x[-1]], x, diagonal))
    levels = [each for each in MaxNLocator(7).tick_values(low, high) if each and low < each < high]
    places = [np.abs(diagonal - each).argmin() for each in levels]
    lines = axes.contour(x, y, left, levels, colors=GREY, linewidths=0.7, linestyles="-")
    axes.clabel(lines, fontsize=8, manual=[(x[at], y[at]) for at in places])


def _boundary(
    axes: Axes, grid: tuple[np.ndarray, ...], bias: float, style: str, label: str
) -> None:
    if 0 < bias < grid[-1].max():
        axes.contour(*grid, [bias], colors=COLOURS[1], linestyles=style)
        axes.plot([], [], style, color=COLOURS[1], label=label)


def forest_by_subgroup(contents: MediationContents, estimator: str, effect: str) -> Figure:
    rows = []
    for entry in contents.subgroups:
        p = entry.p_difference(estimator, effect)
        remark = "" if p is None else f"Difference: {p_text(p)}"
        rows.append(ForestRow(wording.name_of(contents, entry.variable), "heading", remark=remark))
        for level in entry.levels:
            own = level.estimators[estimator][effect]
            rows.append(ForestRow(level.level, "square", own.estimate, own.ci))
    whole = contents.effect(estimator, effect)
    rows.append(
        ForestRow(wording.everyone(contents).capitalize(), "diamond", whole.estimate, whole.ci)
    )
    with figure(8.2, 1.3 + 0.27 * len(rows)) as plot:
        axes = plot.subplots()
        forest(axes, rows)
        axes.set(title=f"{title(estimator, effect)}, by subgroup", xlabel=axis_label(contents))
    return plot


def forest_by_mediator(contents: MediationContents, estimator: str, effect: str) -> Figure:
    rows = [
        ForestRow(wording.name_of(contents, part.mediator), "square", part.estimate, part.ci)
        for part in parts_of(contents, estimator, effect)
    ]
    whole = contents.effect(estimator, effect)
    rows.append(ForestRow("All together", "diamond", whole.estimate, whole.ci))
    with figure(8.2, 1.3 + 0.27 * len(rows)) as plot:
        axes = plot.subplots()
        forest(axes, rows)
        axes.set(title=f"{title(estimator, effect)}, by mediator", xlabel=axis_label(contents))
    return plot
