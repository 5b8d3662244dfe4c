"""How a set of estimators gets its nuisance models, and which of them it needs."""

from collections.abc import Mapping
from dataclasses import dataclass

from estimators.learners.base import Learner

PARAMETRIC = ("gformula", "ipw", "ipcw")
EFFICIENT = ("onestep", "tmle")

Nuisance = tuple[str, int]
"""A kind of model, and the depth of the history that it is conditional on.

membership: U at depth 0, V after.   treatment: π at depth 0, τ after.   missingness: ρ.
mediator: μ.   hazard: λ.   censoring: g.   nested: b.
"""


@dataclass(frozen=True)
class Factor:
    """One probability in a weight: that of the unit and arm at `stage`, to the power ±1.

    The stage of the target's own membership is None.
    """

    nuisance: Nuisance
    stage: int | None
    power: int


@dataclass(frozen=True)
class Recipe:
    """One set of nuisance models, and the estimators that share it."""

    estimators: tuple[str, ...]
    learners: Mapping[str, Learner]
    stages: int
    folds: int = 1
    split: int = 0  # which random split into folds
    stratified: bool = True  # a model for each arm and interval, in place of one for all
    density: bool = False  # a binary mediator's own model μ gives b and Ω
    weighted_targeting: bool = False  # the clever covariate is a weight, and b is not refitted
    truncate: bool = False
    normalize: bool = False
    printed_ipcw: bool = False

    def weight_factors(self, stage: int) -> list[Factor]:
        """The factors of the weight of a stage: W at stage 0, and Ω at the outcome stage."""
        factors = [Factor(("membership", 0), None, 1)]
        if self.density:
            factors += self._entry(stage, 0, -1)
            if stage:
                factors += [Factor(("mediator", 0), 0, 1), Factor(("mediator", 0), 1, -1)]
            return factors
        for earlier in range(stage):
            factors += self._entry(earlier, earlier, -1)
            factors += [
                Factor((kind, earlier + 1), earlier, 1) for kind in ("membership", "treatment")
            ]
        return factors + self._entry(stage, stage, -1)

    def weighted_stages(self, estimator: str) -> range:
        """The stages whose rows an estimator sums over."""
        outcome = self.stages - 1
        special = {
            "gformula": range(outcome),
            "ipw": range(outcome - 1, outcome),
            "ipcw": range(outcome, outcome + 1),
            "oneshot": range(0),
        }
        return special.get(estimator, range(self.stages))

    def needs(self, *estimators: str) -> list[tuple[Nuisance, int | None]]:
        """The models, other than b, that estimators use, each with a stage that supplies it."""
        outcome = self.stages - 1
        found: list[tuple[Nuisance, int | None]] = []
        for estimator in estimators or self.estimators:
            if estimator != "ipcw":
                found.append((("hazard", outcome), outcome))
            if estimator not in ("gformula", "ipw"):
                found.append((("censoring", outcome), outcome))
            if estimator != "gformula":
                for stage in self.weighted_stages(estimator):
                    found += [(f.nuisance, f.stage) for f in self.weight_factors(stage)]
        return list(dict.fromkeys(found))

    @property
    def regresses(self) -> bool:
        """Whether b is a regression that sites must fit."""
        return not self.density and bool({"gformula", *EFFICIENT} & set(self.estimators))

    @property
    def refits(self) -> bool:
        """Whether TMLE fits b again on the targeted survival."""
        return "tmle" in self.estimators and not self.weighted_targeting

    def _entry(self, stage: int, depth: int, power: int) -> list[Factor]:
        """The chance of belonging to a stage's group, given the history at `depth`."""
        kinds = ["membership", "treatment"] + ["missingness"] * (depth < self.stages - 1)
        return [Factor((kind, depth), stage, power) for kind in kinds]
