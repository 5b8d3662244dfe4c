"""Weights, regressions and residuals, evaluated with fitted models on one set of rows."""

from bisect import bisect_right
from collections.abc import Callable, Hashable
from functools import reduce
from operator import mul
from typing import TypeVar

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from estimators.cohort import weighted
from estimators.estimand.effects import OUTCOME
from estimators.estimand.layout import Unit, UnitSelection
from estimators.estimand.nuisance import Nuisance
from estimators.formulas.followup import FollowUp
from estimators.formulas.nested import (
    nested_outputs,
    nested_survival_from_density,
)
from estimators.formulas.targeting import BackwardTargeting, Fluctuation, shift
from estimators.formulas.weights import weight_cap
from estimators.nuisances.fitted import FluctuationKey, NestedKey
from estimators.nuisances.prediction import Predictor
from estimators.nuisances.ratios import Power, site_given_covariates

T = TypeVar("T")

(_OF_TARGET,) = site_given_covariates(None).powers
_NESTED_EDGE = 1e-6  # least squares can leave [0, 1], and a fluctuation needs a finite logit


class Evaluation:
    """One θ, the `index`-th estimand of the layout, for some units of each supplier.

    Arrays are (units…, horizons, rows), with length 1 on the axes that they do not depend on.
    """

    def __init__(self, predictor: Predictor, index: int, selection: UnitSelection) -> None:
        self.predictor = predictor
        self.index = index
        self.selection = selection
        self.layout = predictor.layout
        self.spec = predictor.spec
        self.rows = predictor.rows
        self.estimand = self.layout.estimands[index]
        self.chain, self.arms = self.layout.chain, self.estimand.arms
        self.outcome_stage = self.layout.outcome_stage
        self.shape = self.layout.shape_of(selection)
        self._targeted: dict[int, FloatArray] = {}  # by stage
        self._selected = tuple(units.start for units in selection)

    def units(self, stage: int) -> tuple[Unit, ...]:
        return self.layout.units(stage)[self.selection[self.layout.axes[stage]]]

    def where_reported(self, residual: FloatArray) -> FloatArray:
        """Return a residual of follow-up as it enters sums. A subgroup has no curve."""
        if not (self.spec.subgroup and self.spec.discreet):
            return residual
        horizons = len(self.layout.horizons)
        return residual * (np.arange(horizons) == horizons - 1)[:, None]

    def weight(self, stage: int) -> FloatArray:
        """The weight of a stage, W or Ω, truncated if the specification says so."""
        raw = self.untruncated_weight(stage)
        weight = np.minimum(raw, self.weight_cap(stage)) if self.spec.truncate else raw
        if (self.predictor.site, stage, self.arms[stage]) not in self.layout.mean_weights:
            return weight
        mean = np.average(weight, axis=-1, weights=self.row_weights(stage), keepdims=True)
        return np.broadcast_to(mean, weight.shape)

    def row_weights(self, stage: int) -> FloatArray | None:
        """How many patients each of a stage's own rows stands for, where that is not 1."""
        return self.rows.weights(self.chain[stage].observed)

    def summing_weight(self, stage: int) -> FloatArray:
        """What multiplies a residual in a sum over a stage's own rows."""
        return weighted(self.weight(stage), self.row_weights(stage))

    def untruncated_weight(self, stage: int) -> FloatArray:
        def compute() -> FloatArray:
            target = self._probability(_OF_TARGET) * self._emphasis(stage)
            return target * self._weight_of_sources(stage)

        return self._remember(("weight", stage, self.arms[: stage + 1]), compute)

    def _weight_of_sources(self, stage: int) -> FloatArray:
        """A weight over U₀. After a visit it is the weight before, times a few more powers."""

        def compute(on: Evaluation) -> FloatArray:
            builds_on_earlier, powers = on.spec.weight_step(stage)
            # Each stage's powers vary along one axis, so they are cheap to multiply first.
            by_axis: dict[int, FloatArray] = {}
            for power in powers:
                if power.stage is not None:
                    axis = on.layout.axes[power.stage]
                    so_far = by_axis.get(axis, 1.0)
                    value = on._probability(power)
                    by_axis[axis] = so_far * value if power.exponent > 0 else so_far / value
            earlier = [on._weight_of_sources(stage - 1)] if builds_on_earlier else []
            return reduce(mul, [*sorted(by_axis.values(), key=np.size), *earlier])

        key = ("weight of sources", stage, self.arms[: stage + 1])
        return self._by_row(key, compute, dear=self.chain.has_visits)

    def site_odds(self, stage: int) -> FloatArray:
        """U₀ / Uₛ: the part of a stage's weight that is due to the site."""
        (own,) = site_given_covariates(stage).powers
        return self._probability(_OF_TARGET) / self._probability(own)

    def weight_cap(self, stage: int) -> FloatArray:
        arm = self.arms[stage]

        def of_unit(unit: Unit) -> FloatArray:
            mean = self.layout.target_size / unit.size(arm)
            return np.full((1, 1), weight_cap(unit.arm_rows[arm], mean))

        key = ("cap", self.layout.axes[stage], arm)
        return self._emphasis(stage) * self._remember(key, lambda: self.over_units(stage, of_unit))

    def _emphasis(self, stage: int) -> FloatArray | float:
        """What a site's rows count for within its pool."""
        site = self.predictor.site
        own = self.layout.units_of(site).get(stage)
        if own is None or (own,) != self.units(stage):
            return 1.0
        emphasis = own.emphasis(site, self.arms[stage])
        link = self.chain[stage]
        like_pool = self.rows.like_pool
        if like_pool is None or link.supplier != OUTCOME or not self.spec.balances_pools:
            return emphasis
        return emphasis * like_pool[link.depth]

    def followup(self, stage: int | None = None, at_points: bool = False) -> FollowUp:
        """Return a stage of follow-up, by default the last, under the fitted hazards."""
        at = self.outcome_stage if stage is None else stage
        return FollowUp(
            self.chain[at],
            self.estimand.competing,
            self.predictor,
            lambda nuisance, mediator: self._binary(nuisance, at, mediator),
            at_points,
        )

    def regression(self, stage: int) -> FloatArray:
        """The initial regression Q of a stage: S at the last, and b for a block."""
        if stage == self.outcome_stage:
            if self.spec.mediator_density and len(self.units(stage)) > 1:
                # b needs both levels here anyway, so pick from them.
                return np.where(
                    self._binary_mediator, self._spared(stage, 1), self._spared(stage, 0)
                )
            return self._spared(stage)
        if self.chain[stage].is_followup:
            return self._carried_back(stage, self.regression(stage + 1))
        if not self.spec.from_density(stage):
            return self._nested(stage, refit=False)
        without, having = (self._spared(self.outcome_stage, level) for level in (0, 1))
        return nested_survival_from_density(without, having, self._density(stage))

    def residual(self, stage: int) -> FloatArray:
        """Qₙ₊₁ − Qₙ on a stage's own rows, at the initial fits; for follow-up, the hazard's."""
        if stage == self.outcome_stage:
            return self.where_reported(self._spared_residual(stage))
        if self.chain[stage].is_followup:
            return self._carried_residual(stage, self.regression(stage + 1))
        return self.regression(stage + 1) - self.regression(stage)

    def mediator_deviation(self, stage: int) -> FloatArray:
        """√(μ(1 − μ)) · (S(L, 1) − S(L, 0)): the signed standard deviation of S − b, given L."""
        density = self._density(stage)
        last = self.outcome_stage
        return np.sqrt(density * (1.0 - density)) * (self._spared(last, 1) - self._spared(last, 0))

    def _density(self, stage: int) -> FloatArray:
        return self._binary(self.chain[stage].model("mediator"), stage)

    def _carried_back(self, stage: int, later: FloatArray) -> FloatArray:
        """Q before a stage of follow-up: those who pass it go on to the risk 1 − `later`."""
        return self._spared(stage) - self.passing(stage) * (1.0 - later)

    def passing(self, stage: int) -> FloatArray:
        """The chance of coming through a stage of follow-up."""
        key = ("passing", stage, self.arms[stage])
        return self._by_row(key, lambda on: on.followup(stage).passing())

    def _carried_residual(self, stage: int, later: FloatArray) -> FloatArray:
        key = ("passing residual", stage, self.arms[stage])
        passing = self._by_row(key, lambda on: on.followup(stage).passing_residual())
        return self.where_reported(self._spared_residual(stage) - passing * (1.0 - later))

    def hazard_targeting(self, own_rows: bool) -> BackwardTargeting:
        """Algorithm 2, ready to run. `own_rows` says that the rows are the outcome group's."""
        followup = self.followup()
        return BackwardTargeting(
            followup.exits().own,
            followup.inverse_uncensored(),
            self.weight(self.outcome_stage),
            self.shape,
            self.layout.horizons,
            followup.risk() if own_rows else None,
            self.row_weights(self.outcome_stage),
        )

    def fluctuation(self, stage: int, targeted: BoolArray | None = None) -> Fluctuation:
        """Return the regressions that target a stage in one step, on that stage's own rows.

        A horizon that is not among the `targeted` ones gets ε = 0.
        """
        initial = self._before_fluctuation(stage)
        outcome = self._fluctuation_outcome(stage)
        return Fluctuation(
            initial,
            outcome if targeted is None else np.where(targeted[:, None], outcome, initial),
            self.weight(stage),
            self.spec.weighted_targeting,
            self.row_weights(stage),
        )

    def targeted(self, stage: int) -> FloatArray:
        """The targeted regression of a stage."""
        if self.spec.targets_by_interval(stage):
            return self._targeted_hazard(own_rows=False)

        if stage not in self._targeted:
            amount = self._epsilon(stage)[..., None]
            if not self.spec.weighted_targeting:
                amount = amount * self.weight(stage)
            self._targeted[stage] = shift(self._before_fluctuation(stage), amount)
        return self._targeted[stage]

    def targeted_residual(self, stage: int) -> FloatArray:
        if self.spec.targets_by_interval(stage):
            return self._targeted_hazard(own_rows=True)
        return self._fluctuation_outcome(stage) - self.targeted(stage)

    def _fluctuation_outcome(self, stage: int) -> FloatArray:
        """For S, that is S plus the hazard residual: its mean is survival, despite censoring."""
        if stage == self.outcome_stage:
            return self.regression(stage) + self.residual(stage)
        later = self.targeted(stage + 1)
        if self.chain[stage].is_followup:
            return self._carried_back(stage, later) + self._carried_residual(stage, later)
        return later

    def _targeted_hazard(self, own_rows: bool) -> FloatArray:
        """The residual on the outcome group's own rows, and survival on any others."""

        def compute() -> FloatArray:
            epsilon = self._epsilon(self.outcome_stage)
            walk = self.hazard_targeting(own_rows)
            for interval in reversed(range(self.layout.horizons[-1])):
                walk.apply(interval, epsilon[..., interval])
            return walk.residual if own_rows else walk.survival

        return self._remember(("targeted", self.index, own_rows), compute)

    def _before_fluctuation(self, stage: int) -> FloatArray:
        if stage == self.outcome_stage:
            return self.regression(stage)
        if self.chain[stage].is_followup:
            return self._carried_back(stage, self.targeted(stage + 1)).clip(0.0, 1.0)
        is_refitted = not self.spec.weighted_targeting
        initial = self._nested(stage, refit=True) if is_refitted else self.regression(stage)
        return self._certain_until(stage, np.clip(initial, _NESTED_EDGE, 1.0 - _NESTED_EDGE))

    def _certain_until(self, stage: int, values: FloatArray) -> FloatArray:
        """Whoever reaches a visit was spared up to it, so at those horizons Q is exactly 1."""
        values[..., : bisect_right(self.layout.horizons, self.chain[stage].start), :] = 1.0
        return values

    def _epsilon(self, stage: int) -> FloatArray:
        """Return each unit's ε. It is zero for a unit with too few patients or events."""
        fitted = self.predictor.fitted

        def of_unit(unit: Unit) -> FloatArray:
            key = FluctuationKey(self.spec.number, stage, unit.name, self.estimand.label)
            if fitted.has(key):
                return fitted.coefficients(key)
            horizons = self.layout.horizons
            intervals = horizons[-1:] if self.spec.targets_by_interval(stage) else ()
            return np.zeros((*self.layout.shape_at(stage), len(horizons), *intervals))

        return self._joined(stage, of_unit)

    def _spared(self, stage: int, mediator: int | None = None) -> FloatArray:
        key = ("spared", stage, self.arms[stage], self.estimand.competing, mediator)
        return self._by_row(key, lambda on: on.followup(stage).spared(mediator))

    def _spared_residual(self, stage: int) -> FloatArray:
        key = ("hazard residual", stage, self.arms[stage], self.estimand.competing)
        return self._by_row(key, lambda on: on.followup(stage).spared_residual())

    def _nested(self, stage: int, refit: bool) -> FloatArray:
        competing = self.estimand.competing
        if refit:  # it follows from this specification's own ε
            key = ("refitted", stage, self.arms, competing)
            return self._remember(key, lambda: self._predict_nested(stage, refit))
        key = ("nested", stage, self.arms[stage:], competing)
        return self._by_row(key, lambda on: on._predict_nested(stage, refit))

    def _predict_nested(self, stage: int, refit: bool) -> FloatArray:
        nuisance = self.chain[stage].model("nested")
        shape = nested_outputs(self.layout, stage, refit)

        def of_unit(unit: Unit) -> FloatArray:
            key = NestedKey.of(self.spec.nested_fits(refit), stage, unit.name, self.estimand, refit)
            models = self.predictor.fitted.nested(key)
            flat = self.predictor.out_of_fold(models, nuisance, lambda model, x: model.predict(x))
            return flat.reshape(*shape, -1)

        return self._certain_until(stage, self._joined(stage, of_unit))

    def _probability(self, power: Power) -> FloatArray:
        """The probability of what a stage's group has: its unit, its arm, or the row's mediator."""
        nuisance = power.nuisance
        stage = power.stage
        if stage is None:
            classes = self.layout.target_classes(self.spec.subgroup)
            return self.predictor.membership(nuisance)[classes].sum(axis=0, keepdims=True)
        if nuisance.is_membership:
            by_class = self.predictor.membership(nuisance)
            own = self.selection[self.layout.axes[stage]]
            by_unit = (
                self.layout.units_by_class(stage, nuisance.depth, len(by_class))[own] @ by_class
            )
            return self._along_axis(stage, by_unit[:, None])
        if nuisance.kind == "censoring":
            return 1.0 / self.followup(stage).inverse_uncensored()[..., -1:, :]
        probability = self._binary(nuisance, stage)
        if nuisance.kind == "mediator":
            return np.where(self._binary_mediator, probability, 1.0 - probability)
        untreated = nuisance.kind == "treatment" and self.arms[stage] == 0
        return 1.0 - probability if untreated else probability

    def _binary(self, nuisance: Nuisance, stage: int, mediator: int | None = None) -> FloatArray:
        arm = 0 if nuisance.kind == "treatment" else self.arms[stage]  # π and τ span both arms
        by_unit = self.predictor.probabilities(nuisance, self.units(stage), arm, mediator)
        return self._along_axis(stage, by_unit)

    @property
    def _binary_mediator(self) -> FloatArray:
        return self.rows.x[-1] > 0

    def over_units(self, stage: int, values: Callable[[Unit], FloatArray]) -> FloatArray:
        """Lay each unit's (anything, rows) array along the axis of its stage."""
        return self._along_axis(stage, np.array([values(unit) for unit in self.units(stage)]))

    def _along_axis(self, stage: int, by_unit: FloatArray) -> FloatArray:
        shape = [1] * len(self.shape)
        shape[self.layout.axes[stage]] = len(by_unit)
        return by_unit.reshape(*shape, *by_unit.shape[1:])

    def _joined(self, stage: int, values: Callable[[Unit], FloatArray]) -> FloatArray:
        """Join each unit's (units…, anything) array, keeping the selected units of other axes."""

        def selected(array: FloatArray) -> FloatArray:
            spans = zip(self.selection, array.shape, strict=False)
            return array[tuple(units if size > 1 else slice(None) for units, size in spans)]

        parts = [selected(values(unit)) for unit in self.units(stage)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=self.layout.axes[stage])

    def _remember(self, key: Hashable, compute: Callable[[], T], dear: bool = False) -> T:
        return self.predictor.remember((key, self._selected), compute, dear)

    def _by_row(
        self, key: Hashable, compute: Callable[["Evaluation"], FloatArray], dear: bool = False
    ) -> FloatArray:
        """For what depends on each row alone, and on no subgroup. It is worked out once for all the
        rows that these lie within."""

        def here() -> FloatArray:
            if self.predictor.within is None:
                return compute(self)
            whole, places = self.predictor.within
            everyone = Evaluation(whole, self.index, self.selection)
            return everyone._by_row(key, compute, dear).take(places, axis=-1)

        return self._remember(key, here, dear and self.predictor.within is None)
