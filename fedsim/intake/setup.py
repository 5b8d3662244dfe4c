"""What all sites agree on before any role is given out: codings, the grid and the models."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count, product

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Column
from estimators.estimand.chain import Chain
from estimators.estimand.effects import Estimand
from estimators.estimand.layout import Layout
from estimators.estimand.nuisance import Nuisance
from estimators.estimand.subgroup import Subgroup
from estimators.inference.curves import area_weights
from estimators.methods.onestep import OneStep
from estimators.methods.specification import Specification
from fedsim.kernel.codec import declare

BLANK = "(blank)"


@declare
@dataclass(frozen=True)
class Coding:
    """How all sites turn a variable into columns: dummies for `levels[1:]`, or a standard score.

    With a `skew`, the score is that of `models.skewness.unskewed`, and `scale` is an L-moment. With
    `tamed`, its far tails are drawn in.
    """

    name: str
    depth: int
    levels: tuple[str, ...] | None = None
    mean: float = 0.0
    scale: float = 1.0
    flags_blank: bool = False
    imputed: bool = False
    skew: float = 0.0
    tamed: bool = False
    is_mediator: bool = False

    @property
    def columns(self) -> list[Column]:
        role = "mediator" if self.is_mediator else "covariate"
        if self.levels is not None:
            return [
                Column(f"{self.name}={level}", role, False, self.depth) for level in self.levels[1:]
            ]
        flag = [Column(f"{self.name}={BLANK}", role)] * self.flags_blank
        return [Column(self.name, role, True, self.depth), *flag]


@declare
@dataclass(frozen=True)
class Setup:
    """What is agreed before any role is given out. `resample` numbers a bootstrap draw."""

    codings: tuple[Coding, ...]
    start: float
    grid: tuple[float, ...]
    horizons: tuple[int, ...]  # in intervals of that, for the study's points up to the horizon
    estimands: tuple[Estimand, ...]
    specs: tuple[Specification, ...]
    known_treatment: dict[str, float]
    seed: int
    shares_models: bool  # binary nuisances may be fitted across sites
    pools_small_sites: bool
    merges_rounds: bool  # a site that serves alone does a whole leg of the chain in one round
    draws: int  # of the bootstrap, in all
    subgroups: tuple[Subgroup, ...] = ()  # all that are asked for
    resample: int | None = None
    weighs_missed: bool = False  # each site weights its rows for missed blocks, by the outcome too
    weight_scales: dict[str, float] = field(default_factory=dict)  # multiply sampling weights

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        return tuple(column for coding in self.codings for column in coding.columns)

    @property
    def intervals(self) -> int:
        return self.horizons[-1]

    @property
    def chain(self) -> Chain:
        return self.specs[0].chain

    @cached_property
    def suppliers(self) -> tuple[str, ...]:
        """Who supplies each stage."""
        return tuple(stage.supplier for stage in self.estimands[0].stages)

    @property
    def outcome_stage(self) -> int:
        return len(self.chain) - 1

    @property
    def may_share_models(self) -> bool:
        return self.shares_models or self.pools_small_sites

    def area_weights(self, stepwise: bool) -> FloatArray:
        """Return each interval's weight in the restricted mean over the study's points."""
        places = np.array(self.horizons) - 1
        weights = np.zeros(self.intervals)
        weights[places] = area_weights(self.start, np.take(self.grid, places), stepwise).weights
        return weights

    def without_learners(self) -> "Setup":
        """For a site that builds its own from the study, since they may hold a user's code."""
        return replace(self, specs=tuple(replace(spec, learners={}) for spec in self.specs))

    def analyses(self, layout: Layout) -> tuple[Specification, ...]:
        """Every specification by its number: those that are fitted, then each subgroup's copies."""
        return self.point_analyses(layout)[: len(self.specs) * (1 + len(layout.subgroups))]

    def point_analyses(self, layout: Layout) -> tuple[Specification, ...]:
        """Those, and last any that shows what the learner's chosen terms do. It has no variance."""
        if layout not in self._by_layout:
            self._by_layout[layout] = tuple(self._list_analyses(layout))
        return self._by_layout[layout]

    @cached_property
    def _by_layout(self) -> dict[Layout, tuple[Specification, ...]]:
        return {}

    def _list_analyses(self, layout: Layout) -> Iterator[Specification]:
        yield from self.specs
        numbers = count(len(self.specs))
        for subgroup, spec in product(layout.subgroups, self.specs):
            yield replace(spec, number=next(numbers), copy_of=spec.number, subgroup=subgroup)
        if self.searching is not None and layout.has_chosen_terms:
            yield replace(
                self.searching,
                number=next(numbers),
                copy_of=self.searching.number,
                estimators=(OneStep(),),
                main_effects_alone=True,
            )

    @cached_property
    def searching(self) -> Specification | None:
        """The first specification in which some model has the default learner."""
        found = (x for x in self.specs if any(x.searches(need.nuisance) for need in x.needs))
        return next(found, None)

    @cached_property
    def with_consensus(self) -> dict[Nuisance, list[int]]:
        """The models on whose terms the sites agree, each with the stages that need it."""
        found: dict[Nuisance, list[int]] = {}
        spec = self.searching
        for nuisance, stage in spec.needs if spec else ():
            bears_on_bias = nuisance.kind in ("hazard", "treatment", "mediator")
            has_columns = bool(nuisance.columns(self.columns))
            if (
                spec
                and stage is not None
                and bears_on_bias
                and has_columns
                and spec.searches(nuisance)
            ):
                found.setdefault(nuisance, []).append(stage)
        return found

    def stages_of(self, supplier: str) -> list[int]:
        return [stage for stage, name in enumerate(self.suppliers) if name == supplier]

    def arms_modelled(self, nuisance: Nuisance) -> list[int]:
        """The arms in which a model is used."""
        if nuisance.kind not in ("hazard", "censoring"):
            return [0, 1]
        return sorted({estimand.stages[-1].arm for estimand in self.estimands})


def by_their_fits(specs: Iterable[Specification]) -> list[Specification]:
    """Those that share fitted models side by side, so that their predictions are still at hand."""
    return sorted(specs, key=lambda spec: spec.fits)
