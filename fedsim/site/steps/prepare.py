"""The handshake's second answer: which stages the site can serve, alone or in a pool."""

import numpy as np

from estimators.arrays import BoolArray
from estimators.cohort import TIME_TOLERANCE, Cohort
from estimators.nuisance import extent, outcomes_seen
from estimators.prediction import Key
from fedsim.protocol.messages import Prepare, Readiness, hide_few
from fedsim.site.session import Session

_HANDFUL = 15


def prepare(request: Prepare, session: Session) -> Readiness:
    notes = list(session.encoded.notes)
    if session.is_target:
        return Readiness(session.patients, notes=tuple(notes))
    stages = range(session.board.setup.recipes[0].stages)
    in_pool = tuple(_bar_from_pool(session, stage) for stage in stages)
    alone = tuple(_one_arm(session) or in_pool[j] or _bar_alone(session, j) for j in stages)
    serves = [stage for stage in stages if not in_pool[stage]]
    if not serves:
        return Readiness(hide_few(session.patients, session.min_cell), alone, in_pool)
    if not all(alone) and not request.shares_models:
        notes += _roughness(session, as_outcome=not alone[-1])
    control, treated = (session.group(serves[-1], arm).patients for arm in (0, 1))
    seen = _outcomes_seen(session) if request.shares_models else {}
    return Readiness(
        session.patients,
        alone,
        in_pool,
        (control, treated),
        _events_on_grid(session),
        seen,
        tuple(notes),
    )


def _roughness(session: Session, as_outcome: bool) -> list[str]:
    """Wald intervals are too narrow, too often, when they rest on a handful of patients."""
    found = []
    if as_outcome and session.cohort.event.sum() < _HANDFUL:
        found.append(f"it has fewer than {_HANDFUL} events")
    for arm in (0, 1):
        found += filter(None, [_thin_mediator(session, session.group(0, arm).rows, 0, _HANDFUL)])
    return [
        f"{text}, so its own intervals and the heterogeneity tests are rough"
        for text in dict.fromkeys(found)
    ]


def _one_arm(session: Session) -> str:
    name = session.board.reading.treatment
    return f"it has one arm only of '{name}'" if np.ptp(session.cohort.arm) == 0 else ""


def _bar_from_pool(session: Session, stage: int) -> str:
    reading, min_cell = session.board.reading, session.min_cell
    if stage == len(reading.blocks) - 1 and session.records.event is None:
        return f"it has no outcome columns ('{reading.time[0]}' and '{reading.event}')"
    counts = [session.group(stage, arm).patients for arm in (0, 1)]
    if not any(counts):
        return f"none of its patients has the mediator '{reading.blocks[1][0]}' with all the others"
    if any(0 < count < min_cell for count in counts):
        return f"an arm of '{reading.treatment}' has fewer than {min_cell} patients with mediators"
    for name in session.encoded.unknown_levels:
        return f"fewer than {min_cell} patients are at a level of the mediator '{name}'"
    for coding in session.board.setup.codings:
        if coding.depth and not coding.columns:
            return f"the mediator '{coding.name}' has one level only"
    return ""


def _bar_alone(session: Session, stage: int) -> str:
    reading, setup, min_cell = session.board.reading, session.board.setup, session.min_cell
    arms = [session.group(stage, arm).rows for arm in (0, 1)]
    if not all(map(len, arms)):
        return f"it has mediators in one arm only of '{reading.treatment}'"
    for rows in arms:
        if reason := _thin_mediator(session, rows, stage, min_cell):
            return reason
    if stage == len(reading.blocks) - 1:
        horizon = f"the horizon {setup.grid[setup.intervals - 1]:g}"
        if any((rows.last >= setup.intervals).sum() < min_cell for rows in arms):
            return (
                f"{horizon} is beyond its follow-up in '{reading.time[-1]}': fewer than {min_cell} "
                "patients of an arm reach the last interval"
            )
        if not any(rows.event.any() for rows in arms):
            return f"it has no events in '{reading.event}' by {horizon}"
    return ""


def _thin_mediator(session: Session, rows: Cohort, stage: int, fewest: int) -> str:
    end = 0
    for coding in session.board.setup.codings:
        start, end = end, end + len(coding.columns)
        if not 0 < coding.depth <= stage + 1:
            continue
        x = rows.x[start:end]
        if coding.levels is None:
            if (x != np.median(x)).sum() < fewest:
                return f"the mediator '{coding.name}' hardly varies in an arm"
        elif min(len(rows) - x.sum(), x.sum(axis=1).min()) < fewest:
            return (
                f"fewer than {fewest} patients of an arm are at a level of the mediator "
                f"'{coding.name}'"
            )
    return ""


def _events_on_grid(session: Session) -> bool:
    records, setup = session.records, session.board.setup
    if records.time is None or records.event is None:
        return True
    grid = np.array(setup.grid[: setup.intervals])
    times = np.unique(records.time[(records.event > 0) & (records.time <= grid[-1])])
    nearest = grid[np.searchsorted(grid, times - TIME_TOLERANCE * grid[-1])]
    return bool(np.allclose(times, nearest))


def _outcomes_seen(session: Session) -> dict[Key, BoolArray]:
    """For each shared nuisance, where each outcome occurs among enough patients at risk."""
    setup, seen = session.board.setup, {}
    for number, recipe in enumerate(setup.recipes):
        for nuisance, _ in recipe.needs():
            if nuisance[0] != "membership":
                shape = extent(nuisance, recipe, setup.intervals)
                counts = outcomes_seen(nuisance, session.cohort, setup.columns, shape)
                at_risk = counts.sum(axis=0 if recipe.stratified else (0, 1))
                seen[number, *nuisance] = (counts > 0) & (at_risk >= session.min_cell)
    return seen
