"""Readers that guess the mediator or the subgroup of a patient who had an event.
They are told its site, arm and interval, as a neighbour or a colleague might be.

Each gives clues: numbers for the patient, from the messages. How those bear on the truth is learnt
from rehearsals on other rows, so a reader need not know the signs or the sizes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from estimators.arrays import BoolArray, FloatArray
from estimators.cohort import Cohort
from estimators.estimand.layout import Layout
from estimators.estimand.subgroup import Subgroup
from estimators.methods.onestep import OneStep
from estimators.models.basis import with_role
from estimators.variance.covariance import unpack
from experiments.leaks.views import COORDINATOR, PUBLIC, TappedRun, View
from fedsim.disclosure.counts import about
from fedsim.intake.setup import Setup
from fedsim.kernel.steps import Output
from fedsim.protocols.findings import Findings
from fedsim.protocols.full.estimates.steps.residuals import SumResiduals
from fedsim.protocols.full.sensitivity.steps import SumSensitivity
from fedsim.protocols.full.variance.steps.predicted import PredictVariance
from fedsim.protocols.full.variance.steps.products import PAIRS
from fedsim.protocols.handshake.steps.tabulate import Tabulate

_SUMS_OF_SQUARES = (PAIRS, PredictVariance.outcome)
_MOST_CURVES = 4  # the estimates and the variances of two estimators
_NO_STEP = (0.0, 0.0, 0.0, 0.0)
_FEW_NUMBERS = 4
_NEWTON_STEPS = 12
_TELLING = 4.0  # the χ² of a clue's score test. Clues that are noise would make a reader look weak
_PENALTY = 1.0  # on the coefficient of a standardised clue


class KnownEvent(NamedTuple):
    """An event as an attacker knows it. Its `interval` of the grid is counted from 1."""

    site: str
    row: int
    arm: int
    interval: int
    is_alone: bool  # in its site, arm and interval


class Curves(NamedTuple):
    """Something by θ and reported point that rests on some `sites`, in a subgroup or in everyone.

    `areas` has each θ's restricted mean, where that is estimated beside the points.
    """

    sites: tuple[str, ...]
    subgroup: Subgroup | None
    values: FloatArray
    areas: FloatArray | None = None

    @classmethod
    def by_horizon(
        cls, sites: tuple[str, ...], subgroup: Subgroup | None, values: FloatArray, layout: Layout
    ) -> "Curves":
        """Split values (θ, horizons) into those at the points and any restricted means."""
        if layout.area is None:
            return cls(sites, subgroup, values)
        return cls(sites, subgroup, np.delete(values, -2, axis=1), values[:, -2])


Clues = Callable[[KnownEvent], Sequence[float]]


def events_of(site: str, rows: Cohort, layout: Layout) -> list[KnownEvent]:
    """Among the patients who have the first mediators."""
    first = layout.chain[layout.chain.mediator_stages[0]]
    places = np.flatnonzero(rows.event & (rows.observed >= first.observed))
    cells = 2 * rows.last[places] + rows.arm[places]
    is_alone = np.bincount(cells)[cells] == 1
    return [
        KnownEvent(site, int(row), int(rows.arm[row]), int(rows.last[row]), bool(alone))
        for row, alone in zip(places, is_alone, strict=True)
    ]


def attributes(layout: Layout, reference: Cohort) -> dict[str, Callable[[Cohort], BoolArray]]:
    """Each yes or no that is guessed. A continuous mediator is cut at its median among events."""
    place = with_role(layout.columns, "mediator")[0]
    column = layout.columns[place]
    known = reference.x[place, reference.event & (reference.observed >= column.depth)]
    cut = float(np.median(known)) if column.continuous and len(known) else 0.0
    found: dict[str, Callable[[Cohort], BoolArray]] = {"mediator": lambda rows: rows.x[place] > cut}
    if layout.subgroups:
        found["subgroup"] = lambda rows: layout.subgroups[0].holds(rows.x)
    return found


def steps_in_sums(run: TappedRun) -> Clues:
    """The step of each weighted sum of residuals, at the finest that the coordinator can read."""
    return _steps(list(_residual_sums(run.coordinator)), _layout_of(run))


def steps_in_curves(run: TappedRun) -> Clues:
    """The same for the published curves and their variances."""
    layout = _layout_of(run)
    sources = tuple(layout.sources)
    curves = []
    for joint in cast(Findings, run.conclusion.findings).estimates.values():
        means = joint.value[np.array([joint.mean_positions(theta) for theta in joint.names])]
        curves.append(Curves.by_horizon(sources, None, means - means[:, :1].round(), layout))
        curves.append(Curves(sources, None, joint.means(joint.names).se ** 2))
    return _steps(curves, layout)


def own_sums(run: TappedRun) -> Clues:
    """All that is read of the patient's site alone in the last round: the cross-products of its own
    pairs, the sums of the sensitivity bound, and the benchmarks."""
    by_site: dict[str, list[float]] = {}
    for sent in list(run.coordinator.rounds.values())[-1:]:
        for output in (*_SUMS_OF_SQUARES, SumSensitivity.squares, SumSensitivity.gains):
            seen = set[str]()
            for key in sent.keys(output):
                for site, values in sent.readable(output, key).items():
                    if site not in seen:
                        seen.add(site)
                        by_site.setdefault(site, []).extend(_in_brief(output, values))
    width = max(map(len, by_site.values()), default=0)

    def clues(event: KnownEvent) -> list[float]:
        own = by_site.get(event.site, [])
        own = own if len(own) == width else [0.0] * width
        return [(event.arm == arm) * value for arm in (0, 1) for value in own]

    return clues


def table_of_patients(run: TappedRun) -> Clues:
    """The site's own share or mean in the patient's arm, of the mediator and of any subgroup."""
    first = next(run.coordinator.rounds_of(Tabulate))
    setup = run.coordinator.facts[Setup.__name__]
    mediator = next(coding.name for coding in setup.codings if coding.is_mediator)
    names = [mediator, *(each.variable for each in setup.subgroups[:1])]

    def of_column(name: str, event: KnownEvent) -> float:
        if (
            moments := first.readable(Tabulate.moments, (name, event.arm)).get(event.site)
        ) is not None:
            return float(moments[0])
        cells = first.readable(Tabulate.cells, name).get(event.site)
        counts = np.ones(1) if cells is None else about(cells)[event.arm]
        return float(counts[0] / max(counts.sum(), 1))

    return lambda event: [(event.arm == arm) * of_column(x, event) for arm in (0, 1) for x in names]


class Trained(NamedTuple):
    """Some events' clues (patients, clues), their truth, and the log odds without any clue."""

    clues: FloatArray
    truth: BoolArray
    prior: FloatArray


def guesses(rehearsed: Trained, clues: FloatArray, prior: FloatArray) -> BoolArray:
    """By a logistic regression that starts from the prior, and adds the clues that tell."""
    centre = rehearsed.clues.mean(axis=0)
    scale = rehearsed.clues.std(axis=0) + 1e-300
    known, unknown = (((x - centre) / scale).clip(-4, 4) for x in (rehearsed.clues, clues))
    chances = expit(rehearsed.prior)
    scores = (rehearsed.truth - chances) @ known
    tells = scores**2 > _TELLING * (chances * (1 - chances)) @ known**2
    known, unknown = known[:, tells], unknown[:, tells]
    coefficients = np.zeros(tells.sum())
    for _ in range(_NEWTON_STEPS):
        chances = expit(rehearsed.prior + known @ coefficients)
        gradient = (rehearsed.truth - chances) @ known - _PENALTY * coefficients
        hessian = known.T * (chances * (1 - chances)) @ known + _PENALTY * np.eye(tells.sum())
        coefficients += np.linalg.solve(hessian, gradient)
    return prior + unknown @ coefficients > 0


def _layout_of(run: TappedRun) -> Layout:
    return cast(Findings, run.conclusion.findings).layout


def _residual_sums(view: View) -> Iterator[Curves]:
    layout = view.facts[Layout.__name__]
    specs = view.facts[Setup.__name__].point_analyses(layout)
    for sent in view.rounds_of(SumResiduals):
        for key in sent.keys(SumResiduals.totals):
            if key.estimator == OneStep.name and not specs[key.spec].is_repeat:
                for sites, (_, correction) in sent.finest(SumResiduals.totals, key):
                    means = correction[layout.mean_positions].reshape(len(layout.estimands), -1)
                    yield Curves.by_horizon(sites, None, means, layout)
        of_pools: dict[tuple[tuple[str, ...], Subgroup | None], FloatArray] = {}
        for key in sent.keys(SumResiduals.residuals):
            spec = specs[key.weight.spec]
            is_first = not (spec.imputation or spec.split or spec.main_effects_alone)
            if (
                key.estimator == OneStep.name
                and key.weight.stage == layout.outcome_stage
                and is_first
            ):
                for sites, values in sent.finest(SumResiduals.residuals, key):
                    empty = np.zeros((len(layout.estimands), len(layout.horizons)))
                    curves = of_pools.setdefault((sites, spec.subgroup), empty)
                    curves[key.weight.estimand] = values.reshape(-1, values.shape[-1]).mean(axis=0)
        yield from (Curves.by_horizon(*key, values, layout) for key, values in of_pools.items())


def _steps(curves: list[Curves], layout: Layout) -> Clues:
    """Clues from how each θ of the patient's arm steps, beside that arm's natural one; and from
    how the first subgroup steps. Those of one kind come from the curves with the fewest sites."""
    everyone = [each for each in curves if each.subgroup is None]
    inside = [each for each in curves if layout.subgroups and each.subgroup == layout.subgroups[0]]

    def clues(event: KnownEvent) -> list[float]:
        found = []
        for kind, count in ((everyone, _MOST_CURVES), (inside, 1)):
            own = sorted((x for x in kind if event.site in x.sites), key=lambda x: len(x.sites))
            steps = [_step(each, event, layout) for each in own[:count]]
            found += [*steps, *[_NO_STEP] * (count - len(steps))]
        return [(event.arm == arm) * value for arm in (0, 1) for step in found for value in step]

    return clues


def _step(curves: Curves, event: KnownEvent, layout: Layout) -> tuple[float, ...]:
    """Return clues from the step between the two reported points that an event lies between.

    They are the natural θ's step and the contrast's, each against the size of its own steps; the
    contrast's step for each interval that it spans; and how far the contrast's restricted mean
    departs from its points, times how far a step in the event's interval would make it.
    """
    own = [x.arms for x in layout.estimands[: len(curves.values)]]
    natural = [i for i, arms in enumerate(own) if set(arms) == {event.arm}]
    crossed = [i for i, arms in enumerate(own) if arms[-1] == event.arm and len(set(arms)) > 1]
    if not natural:
        return _NO_STEP
    plus, minus = (crossed or natural)[0], natural[0]
    contrast = curves.values[plus] - curves.values[minus]
    points = np.array([0, *layout.reported_horizons])
    place = int(np.searchsorted(points, event.interval)) - 1
    steps = np.diff([curves.values[minus], contrast], prepend=0.0)
    relative = steps[:, place] / (np.sqrt(np.mean(steps**2, axis=1)) + 1e-300)
    by_interval = steps[1, place] / np.diff(points)[place]
    in_area = 0.0
    if curves.areas is not None:
        of_event = layout.from_points @ (np.array(layout.points) >= event.interval)
        in_area = _beyond_lines(curves.areas[plus] - curves.areas[minus], contrast, layout)
        in_area *= _beyond_lines(of_event[-2], np.delete(of_event, -2), layout)
    return (*relative.tolist(), float(by_interval), in_area)


def _beyond_lines(area: float, curve: FloatArray, layout: Layout) -> float:
    """Return a curve's restricted mean less that of straight lines between its reported points."""
    lines = np.interp(layout.points, [0, *layout.reported_horizons], [0.0, *curve])
    return float(area - layout.from_points[-2] @ lines)


def _in_brief(output: Output[Any], values: FloatArray) -> FloatArray:
    """A few logarithms that are free of the site's size."""
    if output in _SUMS_OF_SQUARES:
        values = unpack(values).diagonal()
    sizes = np.log(np.abs(np.ravel(values)) + 1e-300).clip(-40)
    picked = sizes[np.linspace(0, len(sizes) - 1, _FEW_NUMBERS).astype(int)]
    return picked - picked.mean()


class Guesser(NamedTuple):
    party: str
    read: Callable[[TappedRun], Clues]
    of_lone_events: bool  # it tries only those, since a step tells most of them


def cases(
    guesser: Guesser,
    holds: Callable[[Cohort], BoolArray],
    reference: Mapping[str, Cohort],
    run: TappedRun,
    rows: Mapping[str, Cohort],
) -> tuple[NDArray[np.str_], Trained]:
    """Return the site of each event that a guesser tries in a run on some `rows`, and what is known
    of that event. Its prior comes from the events of its site and arm in the `reference`."""
    layout = run.coordinator.facts[Layout.__name__]
    sites = [x for x in layout.sites_at(layout.outcome_stage) if x in reference]
    events = [
        each
        for x in sites
        for each in events_of(x, rows[x], layout)
        if each.is_alone or not guesser.of_lone_events
    ]
    clues = guesser.read(run)
    depth = layout.chain[layout.chain.mediator_stages[0]].observed

    def prior(event: KnownEvent) -> float:
        alike = reference[event.site]
        answers = holds(alike)[alike.event & (alike.arm == event.arm) & (alike.observed >= depth)]
        return float(np.log((answers.sum() + 0.5) / ((~answers).sum() + 0.5)))

    return np.array([each.site for each in events]), Trained(
        np.array(list(map(clues, events))),
        np.array([holds(rows[each.site])[each.row] for each in events], dtype=bool),
        np.array(list(map(prior, events))),
    )


GUESSERS: Mapping[str, Guesser] = {
    "steps in sums": Guesser(COORDINATOR, steps_in_sums, of_lone_events=True),
    "a site's own sums": Guesser(COORDINATOR, own_sums, of_lone_events=False),
    "steps in curves": Guesser(PUBLIC, steps_in_curves, of_lone_events=True),
    "table of patients": Guesser(PUBLIC, table_of_patients, of_lone_events=False),
}
