"""The regressions Q and weights w of a chain, on one set of rows."""

from collections.abc import Callable, Hashable
from typing import TypeVar

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from estimators.chain import Arms, Selection
from estimators.nuisance import risk_sets
from estimators.prediction import Predictor
from estimators.recipe import Factor
from estimators.targeting import BackwardTargeting, Fluctuation, shift

T = TypeVar("T")

SMALLEST_UNCENSORED = 0.02
"""Where truncation holds G."""

_NESTED_EDGE = 1e-6


class Evaluation:
    """One θ of a chain, for some units of each stage.

    Arrays are (units…, horizons, rows), with length 1 on the axes that they do not depend on.
    """

    def __init__(self, predictor: Predictor, theta: int, selection: Selection) -> None:
        self.predictor, self.theta, self.selection = predictor, theta, selection
        self.chain, self.recipe, self.rows = predictor.chain, predictor.recipe, predictor.rows
        self.arms: Arms = self.chain.arms[theta]
        self.outcome = self.chain.outcome_stage
        self.shape = self.chain.shape_of(selection)

    def units(self, stage: int) -> tuple[str, ...]:
        return self.chain.stages[stage][self.selection[stage]]

    def over_units(self, stage: int, values: Callable[[str], FloatArray]) -> FloatArray:
        """Lay each unit's (anything, rows) array along the axis of its stage."""
        stacked = np.array([values(unit) for unit in self.units(stage)])
        shape = [len(stacked) if j == stage else 1 for j in range(len(self.arms))]
        return stacked.reshape(*shape, *stacked.shape[1:])

    def weight(self, stage: int) -> FloatArray:
        """The weight of a stage: `mediator_weight` (W) at 0, `outcome_weight` (Ω) at the last."""
        raw = self.untruncated_weight(stage)
        return np.minimum(raw, self.weight_cap(stage)) if self.recipe.truncate else raw

    def untruncated_weight(self, stage: int) -> FloatArray:
        def compute() -> FloatArray:
            parts: dict[int | None, FloatArray] = {}
            for factor in self.recipe.weight_factors(stage):
                so_far, value = parts.get(factor.stage, 1.0), self._factor(factor)
                parts[factor.stage] = so_far * value if factor.power > 0 else so_far / value
            result = parts.pop(None) * parts.pop(stage)
            for part in parts.values():
                result = result * part
            return result

        return self._remember(("weight", stage, self.arms[: stage + 1]), compute)

    def weight_cap(self, stage: int) -> FloatArray:
        """√n·log(n)/5 times the mean weight of a group of n rows, and at least 5 times."""

        def cap(unit: str) -> FloatArray:
            rows = self.chain.arm_rows[unit][self.arms[stage]]
            multiple = max(np.sqrt(rows) * np.log(rows) / 5, 5.0)
            return np.full((1, 1), multiple * self.chain.target_rows / rows)

        return self.over_units(stage, cap)

    def hazard(self, mediator: int | None = None) -> FloatArray:
        """λ, with intervals in place of horizons."""
        if self.recipe.density and mediator is None and len(self.units(self.outcome)) > 1:
            # b needs both levels here anyway, so pick from them.
            return np.where(self.predictor.features(1)[-1] > 0, self.hazard(1), self.hazard(0))
        return self._at_outcome("hazard", mediator)

    def uncensored(self) -> FloatArray:
        """G before each interval, untruncated, with intervals in place of horizons."""
        return running_product(1.0 - self._at_outcome("censoring"))

    def inverse_uncensored(self) -> FloatArray:
        floor = SMALLEST_UNCENSORED if self.recipe.truncate else 1e-12
        return 1.0 / np.maximum(self.uncensored(), floor)

    def risk(self) -> tuple[BoolArray, BoolArray]:
        """At-risk and event indicators, (intervals, rows)."""
        nuisance = ("hazard", self.outcome)
        return risk_sets(nuisance, self.rows, self.chain.columns, self.chain.horizons[-1])

    def regression(self, stage: int) -> FloatArray:
        """The initial Q of a stage: survival at the last, `nested_survival` (b) before it."""
        if stage == self.outcome:
            return self._survival(None)
        if not self.recipe.density:
            return self._nested("nested", stage, self.arms[stage:])
        chance = self.over_units(
            0, lambda u: self.predictor.chance(("mediator", 0), u, self.arms[0])
        )
        without = self._survival(0)
        return without + chance * (self._survival(1) - without)

    def hazard_residual(self) -> FloatArray:
        """−Σₜ I(T̃ ≥ t) 𝒢ₜ (dNₜ − λₜ) at the initial hazard."""
        at_risk, event = self.risk()
        hazard = self.hazard()
        residual = self.inverse_uncensored()[..., : len(event), :] * (hazard - event) * at_risk
        for t in range(1, len(event)):
            residual[..., t, :] += residual[..., t - 1, :] * (1.0 - hazard[..., t, :])
        return self.at_horizons(residual)

    def at_horizons(self, by_interval: FloatArray) -> FloatArray:
        return by_interval[..., self.chain.horizons[0] - 1 : self.chain.horizons[-1], :]

    def hazard_targeting(self, own_rows: bool) -> BackwardTargeting:
        """Algorithm 2, ready to run. `own_rows` says that the rows are the outcome group's."""
        weighted = self.recipe.weighted_targeting
        hazard = self.hazard()
        clever = own_rows or not weighted
        return BackwardTargeting(
            hazard,
            self.inverse_uncensored() if clever else hazard,
            self.weight(self.outcome) if clever else hazard,
            self.shape,
            self.chain.horizons,
            weighted,
            self.risk() if own_rows else None,
        )

    def targeted_hazard(self, own_rows: bool) -> tuple[FloatArray, FloatArray]:
        """Targeted survival, and on the outcome group's own rows the targeted residual."""

        def compute() -> tuple[FloatArray, FloatArray]:
            epsilon, walk = self._epsilon(self.outcome), self.hazard_targeting(own_rows)
            for interval in reversed(range(self.chain.horizons[-1])):
                walk.apply(interval, epsilon[..., interval])
            return walk.survival, walk.residual

        return self._remember(("targeted", self.theta, own_rows), compute)

    def nested_fluctuation(self, stage: int) -> Fluctuation:
        """The regressions that target b at a stage, on that stage's own rows."""
        initial, outcome = self._before_fluctuation(stage), self.targeted(stage + 1)
        return Fluctuation(initial, outcome, self.weight(stage), self.recipe.weighted_targeting)

    def targeted(self, stage: int) -> FloatArray:
        """The targeted Q of a stage."""
        if stage == self.outcome:
            return self.targeted_hazard(own_rows=False)[0]
        amount = self._epsilon(stage)[..., None]
        if not self.recipe.weighted_targeting:
            amount = amount * self.weight(stage)
        return shift(self._before_fluctuation(stage), amount)

    def _before_fluctuation(self, stage: int) -> FloatArray:
        refit = self.recipe.refits
        initial = self._nested("refit", stage, self.arms) if refit else self.regression(stage)
        return np.clip(initial, _NESTED_EDGE, 1.0 - _NESTED_EDGE)

    def _epsilon(self, stage: int) -> FloatArray:
        return self.predictor.lookup("epsilon", stage)[self.theta][self.selection]

    def _survival(self, mediator: int | None) -> FloatArray:
        def compute() -> FloatArray:
            return self.at_horizons(running_product(1.0 - self.hazard(mediator))).copy()

        return self._remember(("survival", self.arms[-1], mediator), compute)

    def _at_outcome(self, kind: str, mediator: int | None = None) -> FloatArray:
        nuisance, arm = (kind, self.outcome), self.arms[-1]
        return self.over_units(
            self.outcome, lambda unit: self.predictor.chance(nuisance, unit, arm, mediator)
        )

    def _nested(self, kind: str, stage: int, arms: Arms) -> FloatArray:
        """Predict b. A model's outputs are the flattened units of other stages and horizons."""
        shape = list(self.chain.shape_of(self.chain.select(stage)))
        chosen = [*self.selection[:stage], slice(None), *self.selection[stage + 1 :]]
        if kind == "nested":
            shape[:stage], chosen[:stage] = [1] * stage, [slice(None)] * stage

        def predict(unit: str) -> FloatArray:
            models = self.predictor.lookup(kind, stage, unit, arms)
            flat = self.predictor.out_of_fold(models, stage, lambda model, x: model.predict(x))
            return flat.reshape(*shape, len(self.chain.horizons), -1)[tuple(chosen)]

        return self._remember(
            (kind, stage, arms),
            lambda: np.concatenate([predict(unit) for unit in self.units(stage)], axis=stage),
        )

    def _factor(self, factor: Factor) -> FloatArray:
        (kind, depth), stage = factor.nuisance, factor.stage
        if stage is None:
            return self.predictor.membership(0)[:1]
        if kind == "membership":
            chances, classes = self.predictor.membership(depth), self.chain.classes[depth]
            return self.over_units(stage, lambda u: chances[list(classes[u])].sum(axis=0)[None])
        arm = self.arms[stage]
        model_arm = 0 if kind == "treatment" else arm
        chance = self.over_units(
            stage, lambda u: self.predictor.chance((kind, depth), u, model_arm)
        )
        if kind == "mediator":
            return np.where(self.predictor.features(1)[-1] > 0, chance, 1.0 - chance)
        return 1.0 - chance if kind == "treatment" and arm == 0 else chance

    def _remember(self, key: Hashable, compute: Callable[[], T]) -> T:
        return self.predictor.remember((key, tuple(s.start for s in self.selection)), compute)


def running_product(values: FloatArray) -> FloatArray:
    """Cumulative product over intervals, in place: far faster than `cumprod` on that axis."""
    for interval in range(1, values.shape[-2]):
        values[..., interval, :] *= values[..., interval - 1, :]
    return values
