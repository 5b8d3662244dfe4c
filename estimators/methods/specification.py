"""A set of nuisance models, with the estimators that share it."""

from dataclasses import dataclass
from functools import cached_property

from estimators.methods.base import Estimator
from estimators.nuisances.model_set import ModelSet, Need


@dataclass(frozen=True)
class Specification(ModelSet):
    estimators: tuple[Estimator, ...] = ()

    @cached_property
    def needs(self) -> list[Need]:
        """The models, other than b, that its estimators use."""
        return list(dict.fromkeys(need for each in self.estimators for need in each.needs(self)))

    @property
    def targeted(self) -> bool:
        return any(estimator.targeted for estimator in self.estimators)

    @property
    def implies_weights(self) -> bool:
        return any(estimator.implies_weights for estimator in self.estimators)

    @property
    def title(self) -> str:
        return ", ".join(estimator.name for estimator in self.estimators)

    @property
    def refits(self) -> bool:
        """Whether b is fitted again, on the targeted survival."""
        return self.targeted and not self.weighted_targeting

    def regresses(self, stage: int, refit: bool) -> bool:
        """Whether sites fit a stage's b: on the initial survival, or with `refit` the targeted."""
        if refit:
            return self.refits and not self.chain[stage].is_followup
        return self.is_regression(stage) and any(each.uses_nested for each in self.estimators)
