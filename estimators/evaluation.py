"""The formulas of `weights` and `regressions`, evaluated with fitted models on one set of rows."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from estimators.arrays import FloatArray
from estimators.fitted import FluctuationKey, NestedKey
from estimators.layout import Unit, UnitSelection
from estimators.nuisance import Nuisance, RiskSets, risk_sets
from estimators.prediction import Predictor
from estimators.regressions import (
    hazard_residual,
    nested_outputs,
    nested_survival_from_density,
    survival,
)
from estimators.targeting import BackwardTargeting, Fluctuation, shift
from estimators.weights import SMALLEST_UNCENSORED, Power, weight_cap

T = TypeVar("T")

_NESTED_EDGE = 1e-6


class Evaluation:
    """One θ, the `index`-th estimand of the layout, for some units of each supplier.

    Arrays are (units…, horizons, rows), with length 1 on the axes that they do not depend on.
    """

    def __init__(self, predictor: Predictor, index: int, selection: UnitSelection) -> None:
        self.predictor, self.index, self.selection = predictor, index, selection
        self.layout, self.spec, self.rows = predictor.layout, predictor.spec, predictor.rows
        self.estimand = self.layout.estimands[index]
        self.arms = self.estimand.arms
        self.outcome_stage = self.layout.outcome_stage
        self.shape = self.layout.shape_of(selection)
        self._selected = tuple(units.start for units in selection)

    def units(self, stage: int) -> tuple[Unit, ...]:
        return self.layout.units(stage)[self.selection[self.layout.axes[stage]]]

    def weight(self, stage: int) -> FloatArray:
        """The weight of a stage, W or Ω, truncated if the specification says so."""
        raw = self.untruncated_weight(stage)
        return np.minimum(raw, self.weight_cap(stage)) if self.spec.truncate else raw

    def untruncated_weight(self, stage: int) -> FloatArray:
        def compute() -> FloatArray:
            # Each stage's powers vary along one axis, so they are cheap to multiply first.
            by_stage: dict[int | None, FloatArray] = {}
            for power in self.spec.weight(stage).powers:
                so_far, value = by_stage.get(power.stage, 1.0), self._probability(power)
                by_stage[power.stage] = so_far * value if power.exponent > 0 else so_far / value
            result = by_stage.pop(None) * by_stage.pop(stage) * self._emphasis(stage)
            for part in by_stage.values():
                result = result * part
            return result

        return self._remember(("weight", stage, self.arms[: stage + 1]), compute)

    def weight_cap(self, stage: int) -> FloatArray:
        arm, target_rows = self.arms[stage], self.layout.target_rows
        return self._emphasis(stage) * self.over_units(
            stage, lambda unit: np.full((1, 1), weight_cap(unit.arm_rows[arm], target_rows))
        )

    def _emphasis(self, stage: int) -> float:
        site, own = self.predictor.site, self.layout.units_of(self.predictor.site).get(stage)
        return own.emphasis(site, self.arms[stage]) if (own,) == self.units(stage) and own else 1.0

    def hazard(self, mediator: int | None = None) -> FloatArray:
        """λ, with intervals in place of horizons."""
        return self._binary(self.spec.hazard.nuisance, self.outcome_stage, mediator)

    def uncensored(self) -> FloatArray:
        """G before each interval, untruncated, with intervals in place of horizons."""
        return survival(self._binary(self.spec.censoring.nuisance, self.outcome_stage))

    def inverse_uncensored(self) -> FloatArray:
        floor = SMALLEST_UNCENSORED if self.spec.truncate else 1e-12
        return 1.0 / np.maximum(self.uncensored(), floor)

    def risk(self) -> RiskSets:
        """Who is at risk of the event in each interval, and who has it."""
        layout = self.layout
        return risk_sets(self.spec.hazard.nuisance, self.rows, layout.columns, layout.horizons[-1])

    def regression(self, stage: int) -> FloatArray:
        """The initial regression of a stage: S at the last, and b before it."""
        if stage == self.outcome_stage:
            if self.spec.mediator_density and len(self.units(stage)) > 1:
                # b needs both levels here anyway, so pick from them.
                return np.where(self._binary_mediator, self._survival(1), self._survival(0))
            return self._survival(None)
        if not self.spec.mediator_density:
            return self._nested(stage, refit=False)
        return nested_survival_from_density(self._survival(0), self._survival(1), self._density())

    def mediator_deviation(self) -> FloatArray:
        """√(μ(1 − μ)) · (S(L, 1) − S(L, 0)): the signed standard deviation of S − b, given L."""
        density = self._density()
        return np.sqrt(density * (1.0 - density)) * (self._survival(1) - self._survival(0))

    def _density(self) -> FloatArray:
        return self._binary(Nuisance("mediator", 0), 0)

    def hazard_residual(self) -> FloatArray:
        """The outcome stage's residual, at the initial hazard."""

        def compute() -> FloatArray:
            residual = hazard_residual(self.hazard(), self.inverse_uncensored(), self.risk())
            return self.at_horizons(residual).copy()

        return self._remember(("hazard residual", self.arms[self.outcome_stage]), compute)

    def at_horizons(self, by_interval: FloatArray) -> FloatArray:
        return by_interval[..., self.layout.horizons[0] - 1 : self.layout.horizons[-1], :]

    def hazard_targeting(self, own_rows: bool) -> BackwardTargeting:
        """Algorithm 2, ready to run. `own_rows` says that the rows are the outcome group's."""
        return BackwardTargeting(
            self.hazard(),
            self.inverse_uncensored(),
            self.weight(self.outcome_stage),
            self.shape,
            self.layout.horizons,
            self.risk() if own_rows else None,
        )

    def fluctuation(self, stage: int) -> Fluctuation:
        """The regressions that target a stage in one step, on that stage's own rows."""
        initial, outcome = self._before_fluctuation(stage), self._fluctuation_outcome(stage)
        return Fluctuation(initial, outcome, self.weight(stage), self.spec.weighted_targeting)

    def targeted(self, stage: int) -> FloatArray:
        """The targeted regression of a stage."""
        if self.spec.targets_by_interval(stage):
            return self._targeted_hazard(own_rows=False)
        amount = self._epsilon(stage)[..., None]
        if not self.spec.weighted_targeting:
            amount = amount * self.weight(stage)
        return shift(self._before_fluctuation(stage), amount)

    def targeted_residual(self, stage: int) -> FloatArray:
        if self.spec.targets_by_interval(stage):
            return self._targeted_hazard(own_rows=True)
        return self._fluctuation_outcome(stage) - self.targeted(stage)

    def _fluctuation_outcome(self, stage: int) -> FloatArray:
        """For S, that is S plus the hazard residual: its mean is survival, despite censoring."""
        if stage == self.outcome_stage:
            return self.regression(stage) + self.hazard_residual()
        return self.targeted(stage + 1)

    def _targeted_hazard(self, own_rows: bool) -> FloatArray:
        """The residual on the outcome group's own rows, and survival on any others."""

        def compute() -> FloatArray:
            epsilon, walk = self._epsilon(self.outcome_stage), self.hazard_targeting(own_rows)
            for interval in reversed(range(self.layout.horizons[-1])):
                walk.apply(interval, epsilon[..., interval])
            return walk.residual if own_rows else walk.survival

        return self._remember(("targeted", self.index, own_rows), compute)

    def _before_fluctuation(self, stage: int) -> FloatArray:
        if stage == self.outcome_stage:
            return self.regression(stage)
        refitted = self.spec.regresses(refit=True)
        initial = self._nested(stage, refit=True) if refitted else self.regression(stage)
        return np.clip(initial, _NESTED_EDGE, 1.0 - _NESTED_EDGE)

    def _epsilon(self, stage: int) -> FloatArray:
        def of_unit(unit: Unit) -> FloatArray:
            key = FluctuationKey(self.spec.number, stage, unit.name, self.estimand.label)
            return self.predictor.fitted.coefficients(key)

        return self._joined(stage, of_unit)

    def _survival(self, mediator: int | None) -> FloatArray:
        def compute() -> FloatArray:
            return self.at_horizons(survival(self.hazard(mediator))).copy()

        return self._remember(("survival", self.arms[self.outcome_stage], mediator), compute)

    def _nested(self, stage: int, refit: bool) -> FloatArray:
        def of_unit(unit: Unit) -> FloatArray:
            key = NestedKey.of(self.spec.number, stage, unit.name, self.estimand, refit)
            models = self.predictor.fitted.nested(key)
            flat = self.predictor.out_of_fold(models, stage, lambda model, x: model.predict(x))
            return flat.reshape(*nested_outputs(self.layout, stage, refit), -1)

        arms = self.arms if refit else self.arms[stage:]
        return self._remember(("nested", refit, stage, arms), lambda: self._joined(stage, of_unit))

    def _probability(self, power: Power) -> FloatArray:
        """The probability of what a stage's group has: its unit, its arm, or the row's mediator."""
        nuisance, stage = power.nuisance, power.stage
        if stage is None:
            return self.predictor.membership(nuisance)[:1]  # the target is the reference class
        if nuisance.is_membership:
            by_class = self.predictor.membership(nuisance)
            return self.over_units(
                stage,
                lambda unit: by_class[self.layout.classes_of(unit, nuisance.depth)].sum(0)[None],
            )
        probability = self._binary(nuisance, stage)
        if nuisance.kind == "mediator":
            return np.where(self._binary_mediator, probability, 1.0 - probability)
        untreated = nuisance.kind == "treatment" and self.arms[stage] == 0
        return 1.0 - probability if untreated else probability

    def _binary(self, nuisance: Nuisance, stage: int, mediator: int | None = None) -> FloatArray:
        arm = 0 if nuisance.kind == "treatment" else self.arms[stage]  # π and τ span both arms

        def compute() -> FloatArray:
            return self.over_units(
                stage, lambda unit: self.predictor.probability(nuisance, unit, arm, mediator)
            )

        if mediator is not None:  # only the survival that follows from it is worth keeping
            return compute()
        chosen = self.selection[self.layout.axes[stage]].start
        return self.predictor.remember((nuisance, stage, chosen, arm), compute)

    @property
    def _binary_mediator(self) -> FloatArray:
        return self.predictor.features(1)[-1] > 0

    def over_units(self, stage: int, values: Callable[[Unit], FloatArray]) -> FloatArray:
        """Lay each unit's (anything, rows) array along the axis of its stage."""
        stacked = np.array([values(unit) for unit in self.units(stage)])
        shape = [1] * len(self.shape)
        shape[self.layout.axes[stage]] = len(stacked)
        return stacked.reshape(*shape, *stacked.shape[1:])

    def _joined(self, stage: int, values: Callable[[Unit], FloatArray]) -> FloatArray:
        """Join each unit's (units…, anything) array, keeping the selected units of other axes."""

        def selected(array: FloatArray) -> FloatArray:
            spans = zip(self.selection, array.shape, strict=False)
            return array[tuple(units if size > 1 else slice(None) for units, size in spans)]

        parts = [selected(values(unit)) for unit in self.units(stage)]
        return np.concatenate(parts, axis=self.layout.axes[stage])

    def _remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        return self.predictor.remember((key, self._selected), compute)
