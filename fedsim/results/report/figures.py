"""What all plots share: a style, text that stays text, and a forest plot."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, MaxNLocator, PercentFormatter

from fedsim.errors import printable
from fedsim.formatting import interval, points

COLOURS = ("#0b5c8a", "#c8540b", "#1b7f5c", "#8a4a9e", "#6b6b6b", "#a3861a")
GREY = "#9aa5ad"
_STYLE: Any = {
    "text.parse_math": False,  # a label such as $x_1$ is not a formula
    "svg.fonttype": "none",  # text stays text, which can be searched and edited
    "pdf.fonttype": 42,
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # spares a search for room
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": f"cycler(color={COLOURS})",
    "legend.frameon": False,
}
_BLANK_METADATA: dict[str, dict[str, Any]] = {  # so that the same figure gives the same bytes
    "png": {"Software": None},
    "svg": dict.fromkeys(("Creator", "Date", "Format", "Type")),
    "pdf": dict.fromkeys(("Creator", "Producer", "CreationDate")),
}


class Plot(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """In our style, under which text stays text."""
        with _styled():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return render(self, "png")


@contextmanager
def figure(width: float, height: float) -> Iterator[Figure]:
    with _styled():
        yield Plot(figsize=(width, height), layout="constrained")


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def in_points() -> Formatter:
    """For an axis of probabilities or their differences. The data stay fractions."""
    return PercentFormatter(1.0, symbol="")


def render(plot: Figure, form: str) -> bytes:
    buffer = io.BytesIO()
    with _styled():
        if form == "svg":  # `savefig` would draw it twice
            FigureCanvasSVG(plot).print_svg(buffer, metadata=_BLANK_METADATA[form])
        else:
            plot.savefig(buffer, format=form, dpi=130, metadata=_BLANK_METADATA[form])
    # A control character in a label would break an SVG file.
    return printable(buffer.getvalue().decode()).encode() if form == "svg" else buffer.getvalue()


class ForestRow(NamedTuple):
    """A "heading" has a `remark` in place of numbers. `weight` sets the area of a square."""

    label: str
    kind: Literal["square", "diamond", "prediction", "heading"] = "square"
    estimate: float = 0.0
    limits: Sequence[float] = ()
    weight: float = 1.0
    shrunken: float | None = None
    remark: str = ""


def forest(axes: Axes, rows: Sequence[ForestRow]) -> None:
    """Top to bottom, with the figures on the right."""
    heaviest = max((row.weight for row in rows if row.kind == "square"), default=1.0)
    for place, row in enumerate(rows):
        if row.kind == "square":
            size = 2.0 + 5.0 * (row.weight / heaviest) ** 0.5
            axes.plot(row.limits, [place] * 2, color=COLOURS[0])
            axes.plot(row.estimate, place, "s", color=COLOURS[0], markersize=size)
        elif row.kind == "diamond":
            corners = [row.limits[0], row.estimate, row.limits[1], row.estimate]
            axes.fill(corners, [place, place - 0.32, place, place + 0.32], color=COLOURS[1])
        elif row.kind == "prediction":
            axes.plot(row.limits, [place] * 2, color=COLOURS[1], lw=3, solid_capstyle="butt")
        if row.shrunken is not None:
            axes.plot(row.shrunken, place, "o", color="black", mfc="white", markersize=4)
    axes.axvline(0, color="#999999", linewidth=0.8, zorder=0)
    axes.set_yticks(range(len(rows)), [row.label for row in rows])
    for label, row in zip(axes.get_yticklabels(), rows, strict=True):
        label.set_fontweight("bold" if row.kind == "heading" else "normal")
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(in_points())
    for place, row in enumerate(rows):
        axes.text(1.02, place, _figures(row), va="center", transform=axes.get_yaxis_transform())
    axes.spines["left"].set_visible(False)
    axes.tick_params(axis="y", length=0)


def _figures(row: ForestRow) -> str:
    if row.kind == "heading":
        return row.remark
    return (
        f"{points(row.estimate)} " * (row.kind != "prediction") + f"({interval(row.limits, 100)})"
    )
