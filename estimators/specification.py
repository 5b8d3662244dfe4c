"""One set of nuisance models: how they are fitted, and the estimators that share them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from estimators.learners.base import Learner
from estimators.learners.stepwise import is_seedless
from estimators.nuisance import Nuisance
from estimators.weights import (
    Ratio,
    later_mediator_weight,
    mediator_weight,
    outcome_weight,
    outcome_weight_from_density,
)

if TYPE_CHECKING:
    from estimators.methods.base import Estimator


class Need(NamedTuple):
    """A model that the units of `stage` must supply. U₀, the target's own, has no stage."""

    nuisance: Nuisance
    stage: int | None


@dataclass(frozen=True)
class Specification:
    """The parametric estimators have one of these, and so has each split into folds; each once
    for every imputation of blank covariates."""

    estimators: "tuple[Estimator, ...]"
    learners: Mapping[str, Learner]
    stages: int
    number: int = 0  # among an analysis's specifications
    folds: int = 1
    split: int = 0  # which random split into folds
    imputation: int = 0
    stratified: bool = True  # a model for each arm and interval, in place of one for all
    mediator_density: bool = False  # a binary mediator's own model μ gives b and Ω
    weighted_targeting: bool = (
        False  # each regression is shifted once, by weights; b is not refitted
    )
    truncate: bool = False
    normalize: bool = False
    censoring_at_horizon: bool = False  # g is also fitted at ν itself
    predicted_variance: bool = False  # λ and μ give their residuals' variance, for all estimators

    @property
    def is_repeat(self) -> bool:
        """Whether it follows another split or imputation, whose diagnostics stand for it."""
        return bool(self.split or self.imputation)

    @property
    def depends_on_seed(self) -> bool:
        """Other than through imputations."""
        return self.folds > 1 or not all(map(is_seedless, self.learners.values()))

    @property
    def hazard(self) -> Need:
        return Need(Nuisance("hazard", self.stages - 1), self.stages - 1)

    @property
    def censoring(self) -> Need:
        return Need(Nuisance("censoring", self.stages - 1), self.stages - 1)

    def weight(self, stage: int) -> Ratio:
        """The weight of a stage's rows: W at the first stage, and Ω at the last."""
        if stage == 0:
            return mediator_weight()
        if self.mediator_density:
            return outcome_weight_from_density()
        if stage == self.stages - 1:
            return outcome_weight(stage)
        return later_mediator_weight(stage)

    def weight_needs(self, stage: int) -> list[Need]:
        return [Need(power.nuisance, power.stage) for power in self.weight(stage).powers]

    @cached_property
    def needs(self) -> list[Need]:
        """The models, other than b, that its estimators use."""
        return list(dict.fromkeys(need for each in self.estimators for need in each.needs(self)))

    def extent(self, nuisance: Nuisance, intervals: int) -> tuple[int, int]:
        """How many arms and intervals a binary nuisance spans."""
        spans = {"hazard": intervals, "censoring": intervals + self.censoring_at_horizon}
        return 1 if nuisance.kind == "treatment" else 2, spans.get(nuisance.kind, 1)

    @property
    def targeted(self) -> bool:
        return any(estimator.targeted for estimator in self.estimators)

    @property
    def implies_weights(self) -> bool:
        return any(estimator.implies_weights for estimator in self.estimators)

    def targets_by_interval(self, stage: int) -> bool:
        """Whether a stage is targeted by Algorithm 2, with an ε for each interval of its hazard."""
        return stage == self.stages - 1 and not self.weighted_targeting

    def regresses(self, refit: bool) -> bool:
        """Whether sites fit b: on the initial survival, or with `refit` on the targeted one."""
        if refit:
            return self.targeted and not self.weighted_targeting
        return not self.mediator_density and any(each.uses_nested for each in self.estimators)

    @property
    def title(self) -> str:
        return ", ".join(estimator.name for estimator in self.estimators)
