"""One set of nuisance models: which they are, and how they are fitted and used."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

from estimators.estimand.chain import SIMPLEST, Chain
from estimators.estimand.nuisance import Nuisance
from estimators.estimand.subgroup import Subgroup
from estimators.learners.base import Learner
from estimators.learners.stepwise import Stepwise, is_seedless
from estimators.nuisances.ratios import (
    Power,
    Ratio,
    mediator_weight,
    outcome_weight,
    outcome_weight_from_density,
)


class Need(NamedTuple):
    """A model that the units of `stage` must supply. U₀, the target's own, has no stage."""

    nuisance: Nuisance
    stage: int | None


class WeightStep(NamedTuple):
    """A stage's weight as some `powers`, which may multiply that of the stage before."""

    builds_on_earlier: bool
    powers: tuple[Power, ...]


@lru_cache(maxsize=16)
def _weights_of(chain: Chain, from_density: bool) -> list[Ratio]:
    found = [
        (outcome_weight if link.is_followup else mediator_weight)(chain, stage)
        for stage, link in enumerate(chain.links)
    ]
    return [*found[:-1], outcome_weight_from_density(chain)] if from_density else found


@dataclass(frozen=True)
class ModelSet:
    """The parametric estimators have one of these, and so has each split into folds; each once
    for every imputation of blank covariates. A subgroup has a copy of each, with the same fits."""

    learners: Mapping[str, Learner]
    chain: Chain = SIMPLEST
    number: int = 0  # among an analysis's specifications
    folds: int = 1
    split: int = 0  # which random split into folds
    imputation: int = 0
    stratified: bool = True  # a model for each arm and interval, in place of one for all
    mediator_density: bool = False  # a binary mediator's own model μ gives b and Ω
    weighted_targeting: bool = False  # each regression is shifted once; b is not refitted
    truncate: bool = False
    normalize: bool = False
    censoring_at_horizon: bool = False  # g is also fitted at ν itself
    predicted_variance: bool = False  # λ and μ give their residuals' variance, for all estimators
    discreet: bool = False  # no source's own sums are by time or imputation
    subgroup: Subgroup | None = None
    copy_of: int | None = None
    main_effects_alone: bool = False  # its models go without the terms that the learner chose

    @property
    def fits(self) -> int:
        """The number under which its models are kept."""
        return self.number if self.copy_of is None else self.copy_of

    def nested_fits(self, refit: bool) -> int:
        """The same for b, which may follow from this specification's own ε or hazards."""
        return self.number if refit or self.main_effects_alone else self.fits

    def searches(self, nuisance: Nuisance) -> bool:
        """Whether a model has the default learner."""
        return isinstance(self.learners[nuisance.kind], Stepwise) and not self.stratified

    @property
    def allows_for_extrapolation(self) -> bool:
        """In its variance. With μ the weights follow from the very model that gives b."""
        is_whole = self.subgroup is None and not self.main_effects_alone
        return (
            self.predicted_variance and is_whole and self.has_variance and not self.mediator_density
        )

    @property
    def has_variance(self) -> bool:
        """If not, the first imputation's covariance stands for its own."""
        return not (self.discreet and self.imputation)

    @property
    def balances_pools(self) -> bool:
        """Whether the sites of an outcome pool are weighted to its law of the mediators."""
        return self.searches(self.hazards[-1].nuisance)

    @property
    def stages(self) -> int:
        return len(self.chain)

    @property
    def is_repeat(self) -> bool:
        """Whether it follows another, whose diagnostics stand for it."""
        return bool(self.split or self.imputation or self.subgroup or self.main_effects_alone)

    @property
    def depends_on_seed(self) -> bool:
        """Other than through imputations."""
        return self.folds > 1 or not all(map(is_seedless, self.learners.values()))

    @property
    def hazards(self) -> list[Need]:
        """Of each stage of follow-up: λ, and any of the competing event."""
        return [
            Need(self.chain[stage].model("hazard", competing), stage)
            for stage in self.chain.followup_stages
            for competing in self.chain.events
        ]

    @property
    def censorings(self) -> list[Need]:
        return [Need(self.chain[j].model("censoring"), j) for j in self.chain.followup_stages]

    def weight(self, stage: int) -> Ratio:
        """The weight of a stage's rows: Ω for follow-up, and W otherwise."""
        return self._weights[stage]

    def weight_step(self, stage: int) -> WeightStep:
        return self._weight_steps[stage]

    @cached_property
    def _weights(self) -> list[Ratio]:
        return _weights_of(self.chain, self.mediator_density)

    @cached_property
    def _weight_steps(self) -> list[WeightStep]:
        steps = []
        for earlier, own in pairwise([(), *(ratio.powers for ratio in self._weights)]):
            builds_on = bool(earlier) and own[: len(earlier)] == earlier
            steps.append(WeightStep(builds_on, own[len(earlier) * builds_on :]))
        return steps

    def weight_needs(self, stage: int) -> list[Need]:
        return [Need(power.nuisance, power.stage) for power in self.weight(stage).powers]

    def extent(self, nuisance: Nuisance, intervals: int) -> tuple[int, int]:
        """How many arms and intervals a binary nuisance spans."""
        own = (nuisance.stop or intervals) - nuisance.start
        spans = {"hazard": own, "censoring": own + self.censoring_at_horizon}
        return 1 if nuisance.kind == "treatment" else 2, spans.get(nuisance.kind, 1)

    def targets_by_interval(self, stage: int) -> bool:
        """Whether a stage is targeted by Algorithm 2, with an ε for each interval of its hazard."""
        return stage == self.stages - 1 and not self.weighted_targeting

    def from_density(self, stage: int) -> bool:
        """Whether a stage's b follows from μ."""
        return self.mediator_density and self.chain[stage].supplies == "mediators"

    def is_regression(self, stage: int) -> bool:
        """Whether a stage's Q is a regression b, and follows neither from hazards nor from μ."""
        return not self.chain[stage].is_followup and not self.from_density(stage)
