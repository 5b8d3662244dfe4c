"""A site's part in TMLE: solving fluctuations alone, or adding its sums to a pool's."""

from dataclasses import dataclass
from itertools import compress, pairwise

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import count_patients
from estimators.estimand.layout import Layout, Unit
from estimators.formulas.evaluation import Evaluation
from estimators.formulas.targeting import Fluctuation, FluctuationSums, reaching, solve
from estimators.methods.specification import Specification
from estimators.nuisances.fitted import FluctuationKey
from fedsim.disclosure.counts import is_small
from fedsim.intake.setup import Setup, by_their_fits
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, WeightedTotal
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Note, Relayed, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.at_site.among import own_unit
from fedsim.protocols.at_site.groups import Evaluations
from fedsim.protocols.rests_on import of_stage


def _targeted(setup: Setup, layout: Layout) -> list[Specification]:
    return by_their_fits(spec for spec in setup.analyses(layout) if spec.targeted)


def fluctuation_keys(setup: Setup, layout: Layout, stage: int, unit: Unit) -> list[FluctuationKey]:
    return [
        FluctuationKey(spec.number, stage, unit.name, estimand.label)
        for spec in _targeted(setup, layout)
        for estimand in setup.estimands
    ]


def by_interval(setup: Setup, stage: int) -> bool:
    return any(spec.targeted and spec.targets_by_interval(stage) for spec in setup.specs)


def epsilon_shape(setup: Setup, layout: Layout, stage: int) -> Shape:
    intervals = (layout.horizons[-1],) if by_interval(setup, stage) else ()
    return (*layout.shape_at(stage), len(layout.horizons), *intervals)


def _key_of(evaluation: Evaluation, stage: int) -> FluctuationKey:
    (unit,) = evaluation.units(stage)
    return FluctuationKey(evaluation.spec.number, stage, unit.name, evaluation.estimand.label)


def _at_risk(evaluation: Evaluation, interval: int) -> IntArray:
    return evaluation.rows.patient[evaluation.rows.last > interval]


@declare
@dataclass(frozen=True)
class SolveFluctuations(Step):
    """Solve a stage's fluctuations on your rows alone."""

    stage: int

    def _shapes(self, setup: Setup, layout: Layout, site: SiteName) -> dict[FluctuationKey, Shape]:
        keys = fluctuation_keys(setup, layout, self.stage, layout.units_of(site)[self.stage])
        return dict.fromkeys(keys, epsilon_shape(setup, layout, self.stage))

    epsilon = Relayed("fluctuation coefficients", parts=_shapes, form=Estimated, outcomes=of_stage)

    def at_site(
        self, evaluations: Evaluations, setup: Setup, layout: Layout, policy: Policy
    ) -> Sending:
        shape = epsilon_shape(setup, layout, self.stage)
        for spec in _targeted(setup, layout):
            for group, evaluation in evaluations.of_stage(spec, self.stage):
                if spec.targets_by_interval(self.stage):
                    epsilon, solved = _solve_hazard(evaluation, shape, policy.min_cell)
                else:
                    targeted = _horizons_with_enough(evaluation, self.stage, policy.min_cell)
                    if not targeted.any():
                        continue
                    epsilon, done = solve(evaluation.fluctuation(self.stage, targeted).sums, shape)
                    solved = bool(done.all())
                key = _key_of(evaluation, self.stage)
                yield self.epsilon(Estimated(epsilon, group.rows.patient), key)
                evaluations.fitted.keep(key, epsilon)  # for the steps that follow in this round
                if not solved:
                    yield Note("a TMLE fluctuation did not converge, or had too few patients")


def _horizons_with_enough(evaluation: Evaluation, stage: int, min_cell: int) -> BoolArray:
    """Say at which horizons a site that serves alone can give its ε, which other sites read.

    That takes `min_cell` of its own events between any two of them. Where ε stays at zero, the
    residuals are added as in the one-step estimator.
    """
    layout = evaluation.layout
    link = layout.chain[stage]
    targeted = np.ones(len(layout.horizons), dtype=bool)
    if not (evaluation.spec.discreet and link.is_followup):
        return targeted
    rows = evaluation.rows
    stop = link.stop or layout.horizons[-1]
    endings = [rows.event, rows.ended & ~rows.event]

    def count(chosen: BoolArray, start: int, end: int) -> int:
        return count_patients(rows.patient[chosen & (rows.last > start) & (rows.last <= end)])

    totals = [count(each, link.start, stop) for each in endings]
    if evaluation.spec.subgroup:  # which the pools were not formed for
        last = layout.horizons[-1]
        later = [layout.chain[each] for each in layout.chain.followup_stages if each >= stage]
        counts = [
            count(each & (rows.observed >= x.depth), x.start, x.stop or last)
            for each in endings
            for x in later
        ]
        survives = ~rows.ended & (rows.last >= last) & (rows.observed >= later[-1].depth)
        counts.append(count_patients(rows.patient[survives]))
        targeted &= not is_small(np.array(counts), min_cell).any()
    spans = list(
        pairwise(sorted({link.start, stop, *(x for x in layout.horizons if link.start < x < stop)}))
    )
    if any(count(each, *span) < min_cell for each in compress(endings, totals) for span in spans):
        targeted[:-1] = False
    return targeted


def _solve_hazard(evaluation: Evaluation, shape: Shape, min_cell: int) -> tuple[FloatArray, bool]:
    """Algorithm 2. An interval with too few patients at risk keeps ε = 0."""
    horizons = evaluation.layout.horizons
    walk = evaluation.hazard_targeting(own_rows=True)
    epsilon = np.zeros(shape)
    solved = True
    for interval in reversed(range(horizons[-1])):
        later = epsilon[..., reaching(horizons, interval), interval]
        if count_patients(_at_risk(evaluation, interval)) < min_cell:
            solved = False
        else:
            later[...], done = solve(walk.fluctuation(interval).sums, later.shape)
            solved &= bool(done.all())
        walk.apply(interval, epsilon[..., interval])
    return epsilon, solved


@declare
@dataclass(frozen=True, eq=False)
class SumFluctuations(Step):
    """Give your `FluctuationSums` for a pool at ε; in Algorithm 2, of one interval."""

    stage: int
    interval: int | None
    epsilon: dict[FluctuationKey, FloatArray]

    iterates = True

    def _shapes(self, layout: Layout) -> dict[FluctuationKey, Shape]:
        horizons = layout.horizons[reaching(layout.horizons, self.interval or 0)]
        shape = (len(FluctuationSums._fields), *layout.shape_at(self.stage), len(horizons))
        return dict.fromkeys(self.epsilon, shape)

    sums = Summed(
        "fluctuation sums",
        parts=_shapes,
        form=WeightedTotal,
        thin_entries=True,
        among=own_unit,
        outcomes=of_stage,
    )

    def at_site(
        self, evaluations: Evaluations, setup: Setup, layout: Layout, policy: Policy
    ) -> Sending:
        for spec in _targeted(setup, layout):
            for group, evaluation in evaluations.of_stage(spec, self.stage):
                key = _key_of(evaluation, self.stage)
                if self.interval is None:
                    fluctuation = evaluation.fluctuation(self.stage)
                    yield from self._add(key, fluctuation, self.epsilon[key], group.rows.patient)
                else:
                    yield from self._hazard(key, evaluation, self.interval, policy.min_cell)

    def _hazard(
        self, key: FluctuationKey, evaluation: Evaluation, interval: int, min_cell: int
    ) -> Sending:
        patients = _at_risk(evaluation, interval)
        epsilon = self.epsilon[key]
        if count_patients(patients) < min_cell:
            if len(patients):
                yield Note("it withholds from TMLE an interval with too few patients")
            return
        horizons = evaluation.layout.horizons
        walk = evaluation.hazard_targeting(own_rows=True)
        for later in range(horizons[-1] - 1, interval, -1):
            walk.apply(later, epsilon[..., later])
        trial = epsilon[..., reaching(horizons, interval), interval]
        yield from self._add(key, walk.fluctuation(interval), trial, patients)

    def _add(
        self, key: FluctuationKey, fluctuation: Fluctuation, epsilon: FloatArray, patients: IntArray
    ) -> Sending:
        for line, values in enumerate(fluctuation.summands(epsilon)):
            yield self.sums(WeightedTotal(fluctuation.weights, values, patients), key, at=line)
