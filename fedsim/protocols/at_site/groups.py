"""A site's rows by stage and arm, and the chain evaluated on them."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from estimators.arrays import BoolArray, IntArray
from estimators.cohort import Cohort, count_patients
from estimators.estimand.layout import Layout
from estimators.formulas.evaluation import Evaluation
from estimators.nuisances.cache import Cache
from estimators.nuisances.fitted import FittedModels
from estimators.nuisances.members import member_weights
from estimators.nuisances.model_set import ModelSet
from estimators.nuisances.prediction import Predictor, Within
from fedsim.intake.setup import Setup
from fedsim.kernel.policy import Policy
from fedsim.kernel.supplies import SharedState, SiteName, provider
from fedsim.protocols.at_site.simplified import SimplifiedModels

# Room for 250 predictions a patient. It changes no number.
_CACHE_BYTES_PER_ROW = 2_000
# A chain with visits has as much for every two stages, while that is within this.
_CACHE_BYTES_OF_VISITS = 2**27
# Of one array over the target's rows and all pairs, which is 32 MB.
_CHUNK_ELEMENTS = 4_000_000


@dataclass(frozen=True, eq=False)
class Group:
    """Some of a site's rows, and their places in its cohort. `name` tells them apart in a cache.

    Predictions for a part of a `whole` are picked from those for all of it.
    """

    name: Hashable
    places: IntArray
    rows: Cohort
    whole: "Group | None" = None

    def part(self, name: Hashable, keep: BoolArray) -> "Group":
        kept = np.flatnonzero(keep)
        return Group(name, self.places[kept], self.rows.take(kept), self.whole or self)

    @cached_property
    def patients(self) -> int:
        return count_patients(self.rows.patient)


@provider
class Groups:
    def __init__(self, cohort: Cohort, setup: Setup) -> None:
        self._cohort = cohort
        self._chain = setup.chain
        self._made: dict[Hashable, Group] = {}

    def at(self, stage: int, arm: int) -> Group:
        """The rows in an arm that have any block which a stage supplies, and all before."""
        return self._with_blocks(self._chain[stage].observed, arm)

    def _with_blocks(self, blocks: int, arm: int) -> Group:
        name = (arm, blocks)
        if name in self._made:
            return self._made[name]
        cohort = self._cohort
        if blocks == self._chain[0].observed:
            places = np.flatnonzero((cohort.arm == arm) & (cohort.observed >= blocks))
            group = Group(name, places, cohort.take(places))
        else:
            first = self.at(0, arm)
            keep = first.rows.observed >= blocks
            group = first if keep.all() else first.part(name, keep)
        self._made[name] = group
        return group


@provider
class RowsInPool:
    """The site's rows, with their weights towards its pool of outcome sources if it has one, and
    the `own_rates` that it uses in place of its units' models."""

    def __init__(
        self, site: SiteName, cohort: Cohort, layout: Layout, simplified: SimplifiedModels
    ) -> None:
        self.cohort = cohort
        unit = layout.units_of(site).get(layout.outcome_stage)
        self.own_rates = simplified.in_pool(unit.sites if unit else ())
        if layout.pool_laws and unit is not None and unit.is_pool:
            like_pool = member_weights(cohort, layout.columns, layout.pool_laws)
            self.cohort = replace(cohort, like_pool=like_pool)


@provider
class Evaluations:
    """Makes each `Evaluation` of this site's rows, and keeps the predictions that rounds share."""

    def __init__(
        self,
        site: SiteName,
        rows: RowsInPool,
        groups: Groups,
        setup: Setup,
        layout: Layout,
        state: SharedState,
        policy: Policy,
    ) -> None:
        self._units = layout.units_of(site)
        self._cohort = cohort = rows.cohort
        self._groups = groups if cohort.like_pool is None else Groups(cohort, setup)
        self._layout = layout
        self._specs = setup.specs
        self.fitted = FittedModels(state, rows.own_rates)
        self._min_cell = policy.min_cell
        self._cache = Cache(_room(len(cohort), len(layout.stages)))
        self._site = site
        self._predictors: dict[Hashable, Predictor] = {}
        self._cut_down: dict[Hashable, Group] = {}

    def of_stage(
        self, spec: ModelSet, stage: int, whole: bool = False
    ) -> Iterator[tuple[Group, Evaluation]]:
        """For each θ, the site's group at a stage, unless it is empty. Unless `whole`, it is cut
        down to any subgroup that the specification is for."""
        for index, estimand in enumerate(self._layout.estimands):
            group = self._groups.at(stage, estimand.stages[stage].arm)
            group = group if whole else self._within(spec, group)
            if len(group.rows):
                yield group, self._evaluate(spec, index, stage, group)

    def of_everyone(self, spec: ModelSet, stage: int) -> list[Evaluation]:
        """For each θ, all the site's rows in any subgroup, with the units of a stage."""
        group = self.target(spec)
        estimands = range(len(self._layout.estimands)) if len(group.rows) else ()
        return [self._evaluate(spec, index, stage, group) for index in estimands]

    def outside_fold(self, whole: Evaluation, stage: int, group: Group, fold: int) -> Evaluation:
        """The group's rows outside a fold, under the models that left that fold out."""
        spec = whole.spec
        places = np.flatnonzero(group.rows.folds[spec.split] != fold)
        rows = group.rows.take(places)
        rows = replace(rows, folds=np.full_like(rows.folds, fold))
        rest = Group((group.name, spec.split, fold), places, rows)
        return self._evaluate(spec, whole.index, stage, rest)

    def of_target(self, spec: ModelSet) -> Iterator[tuple[Group, Iterator[Evaluation]]]:
        """The target's rows, few enough at a time that all pairs fit; one evaluation for each θ."""
        layout = self._layout
        target = self.target(spec)
        rows = len(target.rows)
        most = max(_CHUNK_ELEMENTS // (prod(layout.shape) * len(layout.horizons)), 256)
        chunks = min(-(-rows // most), max(rows // (4 * self._min_cell), 1))
        for number, places in enumerate(np.array_split(target.places, chunks) if rows else ()):
            if len(self._cohort) <= most:
                chunk, predictor = target, self._predictor(spec, target)
            else:
                chunk = Group((target.name, number), places, self._cohort.take(places))
                predictor = self._new_predictor(spec, chunk)
            estimands = range(len(layout.estimands))
            yield chunk, (Evaluation(predictor, index, layout.every_unit) for index in estimands)

    def target(self, spec: ModelSet) -> Group:
        """The target's rows that a specification's θ is a mean over."""
        return self._within(spec, Group("all", np.arange(len(self._cohort)), self._cohort))

    def _within(self, spec: ModelSet, group: Group) -> Group:
        if spec.subgroup is None:
            return group
        name = (group.name, spec.subgroup, spec.imputation)
        if name not in self._cut_down:
            inside = spec.subgroup.holds(group.rows.completed(spec.imputation).x)
            is_given = self._site not in spec.subgroup.withheld_by
            self._cut_down[name] = group.part(name, inside & is_given)
        return self._cut_down[name]

    def _evaluate(self, spec: ModelSet, index: int, stage: int, group: Group) -> Evaluation:
        selection = self._layout.select(stage, self._units[stage])
        return Evaluation(self._predictor(spec, group), index, selection)

    def _predictor(self, spec: ModelSet, group: Group) -> Predictor:
        if (spec.number, group.name) not in self._predictors:
            self._predictors[spec.number, group.name] = self._new_predictor(spec, group)
        return self._predictors[spec.number, group.name]

    def _new_predictor(self, spec: ModelSet, group: Group) -> Predictor:
        within = None
        if group.whole is not None:
            of_whole = self._predictor(
                self._specs[spec.fits] if spec.subgroup else spec, group.whole
            )
            within = Within(of_whole, np.searchsorted(group.whole.places, group.places))
        return Predictor(
            self._layout,
            spec,
            self.fitted,
            group.rows,
            self._min_cell,
            self._cache,
            group.name,
            self._site,
            within,
        )


def _room(rows: int, stages: int) -> int:
    usual = max(_CACHE_BYTES_PER_ROW * rows, 2**23)
    return max(usual, min(usual * stages // 2, _CACHE_BYTES_OF_VISITS))
