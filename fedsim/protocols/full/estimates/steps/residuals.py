"""A site's sums towards every estimator, and how well its weights behave."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from estimators.arrays import BoolArray
from estimators.cohort import Cohort, history, weighted
from estimators.estimand.layout import Layout, Unit
from estimators.estimand.subgroup_layout import reported_of
from estimators.formulas.evaluation import Evaluation
from estimators.formulas.weights import SMALLEST_UNCENSORED
from estimators.learners.base import regression_set, thin_lines
from estimators.methods.base import Estimator
from estimators.methods.specification import Specification
from fedsim.disclosure.outcomes import ENDPOINTS
from fedsim.intake.setup import Setup, by_their_fits
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Condensed, Count, Estimated, Flags, Total, WeightedTotal
from fedsim.kernel.steps import Entry, Gathered, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.at_site.groups import Evaluations
from fedsim.protocols.full.estimates.steps.normalising import Normaliser, followup_before
from fedsim.protocols.rests_on import of_stage

SMALL_SUBGROUP = 20
"""Patients of a source in an arm, below which a subgroup's interval is rough."""


@declare
@dataclass(frozen=True)
class EstimatorKey:
    spec: int
    estimator: str


@declare
@dataclass(frozen=True)
class WeightKey:
    """The weight of one unit's group at a stage, for the `estimand`-th θ."""

    spec: int
    stage: int
    unit: str
    estimand: int


@declare
@dataclass(frozen=True)
class ResidualKey:
    estimator: str
    weight: WeightKey


class Line(IntEnum):
    """Of the totals: the target's of its regression, and the weighted residuals."""

    PLUG_IN = 0
    CORRECTION = 1


def _summed_stages(
    setup: Setup, layout: Layout, site: str
) -> Iterator[tuple[Specification, int, Unit]]:
    for stage, unit in layout.units_of(site).items():
        for spec in by_their_fits(setup.point_analyses(layout)):
            if any(stage in estimator.summed_stages(spec) for estimator in spec.estimators):
                yield spec, stage, unit


def _adding(layout: Layout, spec: Specification, estimator: Estimator) -> set[str]:
    """The target's sites, and those that serve alone at a stage whose residuals are summed."""
    units = (unit for stage in estimator.summed_stages(spec) for unit in layout.units(stage))
    return {*layout.targets, *(unit.sites[0] for unit in units if not unit.is_pool)}


@declare
@dataclass(frozen=True)
class SumResiduals(Step):
    """Add your part to the estimates that are reported: the pairs at the main horizon, and the
    means. A pool gives its residuals and weights apart, since no member can normalise them."""

    diagnose: bool

    def _total_shapes(
        self, setup: Setup, layout: Layout, site: SiteName
    ) -> dict[EstimatorKey, Shape]:
        return {
            EstimatorKey(spec.number, estimator.name): (
                len(Line),
                reported_of(layout, spec.subgroup).size,
            )
            for spec in setup.point_analyses(layout)
            for estimator in spec.estimators
            if site in _adding(layout, spec, estimator)
        }

    def _adding_to(self, key: EstimatorKey, setup: Setup, layout: Layout) -> set[str]:
        spec = setup.point_analyses(layout)[key.spec]
        return _adding(layout, spec, next(x for x in spec.estimators if x.name == key.estimator))

    def _weight_shapes(
        self, setup: Setup, layout: Layout, site: SiteName
    ) -> dict[WeightKey, Shape]:
        return {
            WeightKey(spec.number, stage, unit.name, index): (
                *layout.shape_at(stage, spanning=range(stage)),
                1,
            )
            for spec, stage, unit in _summed_stages(setup, layout, site)
            for index in range(len(layout.estimands))
        }

    def _in_pool(self, setup: Setup, layout: Layout, site: SiteName) -> dict[WeightKey, Shape]:
        shapes = self._weight_shapes(setup, layout, site)
        units = layout.units_of(site)
        return {key: shape for key, shape in shapes.items() if units[key.stage].is_pool}

    def _read_weights(self, setup: Setup, layout: Layout, site: SiteName) -> dict[WeightKey, Shape]:
        return self._in_pool(setup, layout, site) | self._diagnosed(setup, layout, site)

    def _passing_shapes(
        self, setup: Setup, layout: Layout, site: SiteName
    ) -> dict[WeightKey, Shape]:
        return {
            key: (len(earlier), 2, *layout.shape_at(key.stage), 1)
            for key in self._in_pool(setup, layout, site)
            if (earlier := followup_before(layout, key.stage))
        }

    def _flag_shape(self, layout: Layout) -> dict[None, Shape]:
        return {None: (len(layout.subgroups),)}

    def _residual_shapes(
        self, setup: Setup, layout: Layout, site: SiteName
    ) -> dict[ResidualKey, Shape]:
        specs = setup.point_analyses(layout)
        return {
            ResidualKey(estimator.name, key): (*layout.shape_at(key.stage), len(layout.horizons))
            for key in self._in_pool(setup, layout, site)
            for estimator in specs[key.spec].estimators
            if key.stage in estimator.summed_stages(specs[key.spec])
        }

    def _diagnosed(self, setup: Setup, layout: Layout, site: SiteName) -> dict[WeightKey, Shape]:
        shapes = self._weight_shapes(setup, layout, site) if self.diagnose else {}
        diagnosed = {spec.number for spec in setup.specs if not spec.is_repeat}
        return {key: shape for key, shape in shapes.items() if key.spec in diagnosed}

    def _truncation_shapes(
        self, setup: Setup, layout: Layout, site: SiteName
    ) -> dict[WeightKey, Shape]:
        shapes = self._diagnosed(setup, layout, site)
        return {key: shape for key, shape in shapes.items() if setup.specs[key.spec].truncate}

    def _unit(
        self, key: WeightKey | ResidualKey, layout: Layout, site: SiteName
    ) -> tuple[str, ...]:
        of_weight = key if isinstance(key, WeightKey) else key.weight
        return layout.units_of(site)[of_weight.stage].sites

    def _covariates(self, layout: Layout) -> dict[None, Shape]:
        return {None: (len(history(layout.columns, 0)),)}

    def _balance_shapes(
        self, setup: Setup, layout: Layout, site: SiteName
    ) -> dict[WeightKey, Shape]:
        """The first stage's weight depends on its arm alone, so one θ stands for each arm."""
        arms = [estimand.arms[0] for estimand in layout.estimands]
        keys = self._diagnosed(setup, layout, site)
        first = [k for k in keys if k.stage == 0 and k.estimand == arms.index(arms[k.estimand])]
        return dict.fromkeys(first, self._covariates(layout)[None])

    def _subgroups(self, setup: Setup, layout: Layout, site: SiteName) -> dict[int, Shape]:
        specs = setup.point_analyses(layout) if site in layout.targets else ()
        return {spec.number: () for spec in specs if spec.subgroup}

    def _targets(self, key: Hashable, layout: Layout) -> list[str]:
        return list(layout.targets)

    def _of_totals(self, key: EstimatorKey, layout: Layout, site: SiteName) -> tuple[str, ...]:
        """A member of a pool sends its residuals of follow-up apart."""
        unit = layout.units_of(site).get(layout.outcome_stage)
        return () if unit is None or unit.is_pool else ENDPOINTS

    def _of_residuals(self, key: ResidualKey, layout: Layout) -> tuple[str, ...]:
        return of_stage(self, key.weight, layout)

    totals = Summed(
        "parts of the estimates",
        parts=_total_shapes,
        form=Condensed,
        thin_entries=True,
        among=_adding_to,
        outcomes=_of_totals,
    )
    small_subgroups = Gathered("eligibility", parts=_flag_shape, form=Flags)
    subgroup_size = Summed("counts", parts=_subgroups, among=_targets, outcomes=())
    residuals = Summed(
        "weighted sums",
        parts=_residual_shapes,
        form=WeightedTotal,
        thin_entries=True,
        among=_unit,
        outcomes=_of_residuals,
    )
    weights = Summed("weighted sums", parts=_read_weights, among=_unit, outcomes=())
    passing = Summed(
        "weighted sums", parts=_passing_shapes, form=Estimated, among=_unit, outcomes=()
    )
    squared_weights = Summed(
        "weighted sums",
        parts=_diagnosed,
        form=WeightedTotal,
        among=_unit,
        outcomes=(),
        rounded="relative",
        counted="roughly",
    )
    truncated = Summed("counts", parts=_truncation_shapes, form=Count, among=_unit)
    covariates = Summed(
        "covariate balance", parts=_balance_shapes, among=_unit, outcomes=(), rounded="absolute"
    )
    weighted_covariates = Summed(
        "covariate balance",
        parts=_balance_shapes,
        form=WeightedTotal,
        among=_unit,
        outcomes=(),
        rounded="absolute",
    )
    target_covariates = Gathered("means", parts=_covariates, outcomes=(), rounded="absolute")
    target_squared_deviations = Gathered(
        "variances", parts=_covariates, outcomes=(), rounded="relative"
    )

    def at_site(
        self,
        cohort: Cohort,
        evaluations: Evaluations,
        normaliser: Normaliser,
        setup: Setup,
        layout: Layout,
        site: SiteName,
    ) -> Sending:
        if site in layout.targets:
            yield from self._target(cohort, evaluations, setup, layout, site)
        balanced = self._balance_shapes(setup, layout, site)
        is_small = np.zeros(len(layout.subgroups), dtype=bool)
        for spec, stage, unit in _summed_stages(setup, layout, site):
            summing = [each for each in spec.estimators if stage in each.summed_stages(spec)]
            for group, evaluation in evaluations.of_stage(spec, stage):
                key = WeightKey(spec.number, stage, unit.name, evaluation.index)
                is_diagnosed = self.diagnose and not spec.is_repeat
                if unit.is_pool or is_diagnosed:
                    weight = evaluation.summing_weight(stage)
                    yield self.weights(Total(weight, group.rows.patient), key)
                add = self._in_a_pool if unit.is_pool else self._alone
                yield from add(evaluation, key, summing, normaliser)
                if is_diagnosed:
                    yield from self._diagnostics(evaluation, key, key in balanced)
                if spec.subgroup and not (spec.imputation or unit.is_pool):
                    is_small[layout.subgroups.index(spec.subgroup)] |= (
                        group.patients < SMALL_SUBGROUP
                    )
        if is_small.any():
            yield self.small_subgroups(Flags(is_small))

    def _alone(
        self, on: Evaluation, key: WeightKey, summing: list[Estimator], normaliser: Normaliser
    ) -> Sending:
        weight = on.summing_weight(key.stage) / normaliser.scale(on, key.stage)[..., None]
        for estimator in summing:
            total = WeightedTotal(weight, estimator.residual(on, key.stage), on.rows.patient)
            yield self._add(Line.CORRECTION, estimator, on, total)

    def _in_a_pool(
        self, on: Evaluation, key: WeightKey, summing: list[Estimator], normaliser: Normaliser
    ) -> Sending:
        weight = on.summing_weight(key.stage)
        if followup_before(on.layout, key.stage):
            yield self.passing(Estimated(normaliser.passing(on, key.stage), on.rows.patient), key)
        for estimator in summing:
            total = WeightedTotal(weight, estimator.residual(on, key.stage), on.rows.patient)
            yield self.residuals(total, ResidualKey(estimator.name, key))

    def _add(
        self, line: Line, estimator: Estimator, on: Evaluation, total: Total | WeightedTotal
    ) -> Entry:
        reported = reported_of(on.layout, on.spec.subgroup)
        condensed = Condensed(total, lambda x: reported.reported(x[..., None], on.selection)[:, 0])
        at = (line, reported.positions(on.index, on.selection))
        return self.totals(condensed, EstimatorKey(on.spec.number, estimator.name), at)

    def _diagnostics(self, on: Evaluation, key: WeightKey, with_balance: bool) -> Sending:
        weight = on.summing_weight(key.stage)
        patient = on.rows.patient
        yield self.squared_weights(WeightedTotal(weight, weight, patient), key)
        if on.spec.truncate:
            yield self.truncated(Count(_truncated(on, key.stage), patient, round_up=True), key)
        if with_balance:
            yield from self._balance(on, key)

    def _target(
        self, cohort: Cohort, evaluations: Evaluations, setup: Setup, layout: Layout, site: str
    ) -> Sending:
        for spec in by_their_fits(setup.point_analyses(layout)):
            if spec.subgroup:
                rows = evaluations.target(spec).rows
                counted = weighted(np.ones(len(rows)), rows.sampling)
                yield self.subgroup_size(Total(counted, rows.patient), spec.number)
            for chunk, of_estimands in evaluations.of_target(spec):
                for evaluation in of_estimands:
                    for estimator in spec.estimators:
                        terms = weighted(estimator.target_term(evaluation), chunk.rows.sampling)
                        total = Total(terms, chunk.rows.patient)
                        yield self._add(Line.PLUG_IN, estimator, evaluation, total)
        if self.diagnose:
            x = cohort.x[: len(history(setup.columns, 0))]
            counted = weighted(x, cohort.sampling)
            yield self.target_covariates(Total(counted, cohort.patient))
            mean = counted.sum(axis=1, keepdims=True) / layout.targets[site].size
            deviations = weighted((x - mean) ** 2, cohort.sampling)
            yield self.target_squared_deviations(Total(deviations, cohort.patient))

    def _balance(self, evaluation: Evaluation, key: WeightKey) -> Sending:
        """The covariates, plain and weighted; zero for a column that singles patients out."""
        min_cell = evaluation.predictor.min_cell
        patient = evaluation.rows.patient
        training = regression_set(evaluation.rows, evaluation.layout.columns, 0, min_cell)
        x = training.x * ~thin_lines(training, training.x, min_cell)[:, None]
        yield self.covariates(Total(x, patient), key)
        (unit,) = evaluation.units(0)
        layout = evaluation.layout
        weight = evaluation.summing_weight(0).ravel() * weight_scale(
            layout, unit, evaluation.arms[0]
        )
        yield self.weighted_covariates(WeightedTotal(weight, x, patient), key)


def weight_scale(layout: Layout, unit: Unit, arm: int) -> float:
    """What makes a group's weights about 1 each, as rounding their sums assumes."""
    return unit.arm_rows[arm] / layout.target_size


def _truncated(evaluation: Evaluation, stage: int) -> BoolArray:
    """The rows whose weight is capped, or whose G is held at its floor while they are at risk."""
    capped = evaluation.weight_cap(stage) < evaluation.untruncated_weight(stage)
    link = evaluation.chain[stage]
    if not link.is_followup:
        return capped
    floored = evaluation.followup(stage).uncensored() < SMALLEST_UNCENSORED
    reached = evaluation.rows.last > link.start + np.arange(floored.shape[-2])[:, None]
    return capped | (floored & reached).any(axis=-2, keepdims=True)
