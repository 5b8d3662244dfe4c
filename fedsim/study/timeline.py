"""A study's follow-up and measurements in their order: its grid, its blocks and its chain."""

from dataclasses import dataclass
from math import isclose
from typing import NamedTuple

from estimators.estimand.chain import Chain, VisitPlan, chain_of
from estimators.estimand.effects import LATER_MEDIATOR, MEDIATOR
from estimators.estimand.layout import Layout
from fedsim.study.schema import Study, Visit
from fedsim.tables.labels import fold


class Block(NamedTuple):
    """Columns that are measured together: on all at time 0, or on those followed past `time`."""

    names: tuple[str, ...]
    time: float
    are_mediators: bool


@dataclass(frozen=True)
class Timeline:
    """`grid` also has the times of the visits. `horizons` count its intervals, up to each of the
    study's own points as far as the horizon. The first of `blocks` holds the covariates."""

    grid: tuple[float, ...]
    horizons: tuple[int, ...]
    blocks: tuple[Block, ...]
    chain: Chain


def timeline_of(study: Study) -> Timeline:
    variables = study.variables
    own = study.followup.grid
    added = (v.time for v in study.visits if v.time and not any(isclose(v.time, t) for t in own))
    grid = tuple(sorted([*own, *added]))

    def elapsed(time: float) -> int:
        return sum(point < time or isclose(point, time) for point in grid)

    blocks = [Block(tuple(sorted(variables.covariates, key=fold)), 0.0, False)]
    plans = []
    for visit in study.visits:
        passed = elapsed(visit.time) if visit.time else 0
        mediators = _blocks_of_mediators(study, visit)
        plans.append(VisitPlan(passed, bool(visit.confounders), tuple(x for x, _ in mediators)))
        if plans[-1].has_arrival:
            blocks.append(Block(tuple(visit.confounders), visit.time, False))
        blocks += [Block(tuple(names), visit.time, True) for _, names in mediators]
    chain = chain_of(plans, study.has_competing_event, study.analysis.history == "last_visit")
    horizons = tuple(grid.index(time) + 1 for time in study.followup.times)
    return Timeline(grid, horizons, tuple(blocks), chain)


def has_restricted_mean(study: Study, layout: Layout) -> bool:
    """Say whether an analysis with curves gives the area under them, over the whole grid."""
    return layout.area is not None or len(layout.horizons) == len(study.followup.times)


def reported_times(study: Study, layout: Layout) -> list[float]:
    """Return those of a study's times at which an analysis has estimates."""
    times = study.followup.times
    if len(layout.horizons) == 1:
        return list(times[-1:])
    horizons = timeline_of(study).horizons
    return [times[horizons.index(horizon)] for horizon in layout.reported_horizons]


def _blocks_of_mediators(study: Study, visit: Visit) -> list[tuple[str, list[str]]]:
    """Each with its supplier."""
    if study.analysis.by_mediator:
        return [(MEDIATOR, [name]) for name in visit.mediators]
    later = study.variables.later_mediators
    return [(MEDIATOR, visit.mediators), *([(LATER_MEDIATOR, later)] if later else [])]
