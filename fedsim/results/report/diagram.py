"""The causal diagram that an analysis assumes, with the study's own names."""

import textwrap
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text

from fedsim.errors import printable
from fedsim.results import wording
from fedsim.results.contents.whole import MediationContents
from fedsim.results.report.figures import COLOURS, GREY, figure

_INDIRECT, _DIRECT, _OTHER = COLOURS[1], COLOURS[0], GREY
_MOST_MEASURED = 6  # boxes between the treatment and the outcome
_MOST_NAMES = 14  # in one box
_NARROW, _WIDE = 16, 52  # characters in a line


class _Measured(NamedTuple):
    text: str
    is_mediator: bool = True


def diagram(contents: MediationContents) -> Figure:
    """Time runs from left to right. Mediators lie above the direct path, and confounders below."""
    measured = _measured(contents)
    variables = contents.terms.variables
    end = len(measured) + 1
    with figure(max(7.6, 1.65 * (end + 1)), 4.4) as plot:
        axes = plot.subplots()
        axes.set(xlim=(-0.45, end + 0.45), ylim=(-1.65, 1.35))
        axes.set_axis_off()
        treatment = _box(axes, 0, 0, _wrapped(wording.treatment_name(contents)), _DIRECT)
        outcome = _box(axes, end, 0, _outcome(contents), _DIRECT)
        boxes = [
            _box(axes, place, 1 if x.is_mediator else -0.55, x.text, _colour(x))
            for place, x in enumerate(measured, start=1)
        ]
        _arrow(axes, treatment, outcome, _DIRECT)
        for box, each in zip(boxes, measured, strict=True):
            _arrow(axes, treatment, box, _colour(each))
            _arrow(axes, box, outcome, _colour(each))
        for place, earlier in enumerate(measured[:-1]):
            later = range(place + 1, len(measured))
            alike = [n for n in later if measured[n].is_mediator == earlier.is_mediator]
            for following in {place + 1, *alike[:1]}:
                _arrow(axes, boxes[place], boxes[following], _colour(earlier))
        if len(measured) > 2:
            axes.set_title("Each measurement may also affect all later ones", size=9)
        causes = [treatment]
        if variables.covariates:
            names = _names(contents, variables.covariates, _WIDE)
            causes.append(_box(axes, end / 2, -1.25, names, _OTHER))
            for box in (treatment, *boxes, outcome):
                _arrow(axes, causes[-1], box, _OTHER)
        if not contents.is_one_cohort:
            site = _box(axes, -0.15, -1.25, "site", _OTHER)
            for box in causes:
                _arrow(axes, site, box, _OTHER)
        for colour, label in (
            (_INDIRECT, "Indirect effect"),
            (_DIRECT, "Direct effect"),
            (_OTHER, "Adjusted for"),
        ):
            axes.plot([], [], color=colour, label=label)
        plot.legend(loc="outside lower center", ncols=3)
    return plot


def _measured(contents: MediationContents) -> list[_Measured]:
    """What is measured after treatment, in its order. Of many visits, the first and the last."""
    variables = contents.terms.variables
    in_order = any(entry.mediators for entry in contents.estimators.values())

    def mediators(columns: list[str], when: str = "") -> list[_Measured]:
        blocks = [[column] for column in columns] if in_order else [columns]
        return [_Measured(_names(contents, block) + when) for block in blocks if block]

    found = [*mediators(variables.mediators), *mediators(variables.later_mediators)]
    for visit in variables.visits:
        when = f"\nat {wording.moment(contents, visit.time)}"
        if visit.confounders:
            found.append(_Measured(_names(contents, visit.confounders) + when, is_mediator=False))
        found += mediators(visit.mediators, when)
    if len(found) > _MOST_MEASURED:
        return [*found[:2], _Measured(f"{len(found) - 4} more"), *found[-2:]]
    return found


def _colour(measured: _Measured) -> str:
    """A path that starts through a confounder counts as direct."""
    return _INDIRECT if measured.is_mediator else _DIRECT


def _outcome(contents: MediationContents) -> str:
    when = wording.moment(contents, contents.horizon)
    competing = "\n(or a competing event)" * bool(contents.competing)
    return f"{_wrapped(wording.event_name(contents))}\nby {when}{competing}"


def _names(contents: MediationContents, columns: list[str], width: int = _NARROW) -> str:
    names = [wording.name_of(contents, column) for column in columns]
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], f"and {len(names) - _MOST_NAMES + 1} more"]
    return _wrapped(", ".join(names), width)


def _wrapped(text: str, width: int = _NARROW) -> str:
    return textwrap.fill(printable(text), width, break_long_words=False)


def _box(axes: Axes, x: float, y: float, text: str, colour: str) -> Text:
    frame = {"boxstyle": "round,pad=0.45", "facecolor": "white", "edgecolor": colour}
    return axes.text(x, y, text, ha="center", va="center", bbox=frame, zorder=3)


class _Arrow(FancyArrowPatch):
    """From the edge of one box to that of another, which are known only when it is drawn."""

    def __init__(self, cause: Text, effect: Text, colour: str) -> None:
        self._boxes = (cause, effect)
        super().__init__(
            cause.get_position(),
            effect.get_position(),
            patchA=cause.get_bbox_patch(),
            patchB=effect.get_bbox_patch(),
            arrowstyle="-|>",
            mutation_scale=13,
            color=colour,
            linewidth=0.9 if colour == _OTHER else 1.5,
            zorder=1 if colour == _OTHER else 2,
            in_layout=False,
        )

    def draw(self, renderer: RendererBase) -> None:
        for box in self._boxes:
            box.update_bbox_position_size(renderer)
        super().draw(renderer)


def _arrow(axes: Axes, cause: Text, effect: Text, colour: str) -> None:
    axes.add_artist(_Arrow(cause, effect, colour))
