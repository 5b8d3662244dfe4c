"""What all plots share: a style, text that stays text, and a forest plot."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fedsim.formatting import interval, number

COLOURS = ("#0b5c8a", "#c8540b", "#1b7f5c", "#8a4a9e", "#6b6b6b", "#a3861a")
_STYLE: Any = {
    "text.parse_math": False,  # a label such as $x_1$ is not a formula
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "legend.frameon": False,
}


class Plot(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return render(self, "png")


@contextmanager
def figure(width: float, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE):
        yield Plot(figsize=(width, height), layout="constrained")


def render(plot: Figure, form: str) -> bytes:
    buffer = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        blank = (
            {"Software": None}
            if form == "png"
            else dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
        plot.savefig(buffer, format=form, dpi=130, metadata=blank)
    return buffer.getvalue()


def forest(
    axes: Axes,
    labels: Sequence[str],
    estimates: Sequence[float],
    limits: Sequence[Sequence[float]],
    summaries: Sequence[int] = (),
) -> None:
    """Estimates with intervals, top to bottom. Rows in `summaries` are drawn as diamonds."""
    for row, (estimate, (low, high)) in enumerate(zip(estimates, limits, strict=True)):
        colour = COLOURS[row in summaries]
        axes.plot([low, high], [row, row], color=colour)
        axes.plot(estimate, row, "D" if row in summaries else "o", color=colour, markersize=5)
    axes.axvline(0, color="#999999", linewidth=0.8, zorder=0)
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    figures = [f"{number(e)} ({interval(ci)})" for e, ci in zip(estimates, limits, strict=True)]
    right = axes.secondary_yaxis("right")
    right.set_yticks(range(len(labels)), figures)
    right.spines["right"].set_visible(False)
    axes.spines["left"].set_visible(False)
    for side in (axes, right):
        side.tick_params(axis="y", length=0)
