"""The public facts of one analysis: what the coordinator has posted, and what follows from it.

A site's state is its rows and its copy of the board, so reposting the board restores a site.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.chain import Chain
from estimators.cohort import Column
from estimators.learners.glm import Glm, across_sites
from estimators.models.basis import Term
from estimators.nuisance import Pieces, history
from estimators.prediction import Key
from estimators.recipe import PARAMETRIC, Nuisance, Recipe
from fedsim.protocol.codec import declare

BLANK = "(blank)"


@declare
@dataclass(frozen=True)
class Reading:
    """Which rows and columns to read, and the study's disclosure rules."""

    target: str
    treatment: str
    treated: str | None
    event: str
    event_value: str | None
    time: tuple[str, ...]  # one column, or the first and last date
    blocks: tuple[tuple[str, ...], ...]  # the covariates, then each block of mediators
    categorical: tuple[str, ...]
    landmark: float | None
    date_format: str | None
    min_cell: int
    allow_opaque: bool
    allow_row_models: bool
    dataset: str  # which replicate a simulated site draws


@declare
@dataclass(frozen=True)
class Coding:
    """How all sites turn a variable into columns: dummies for `levels[1:]`, or a standard score."""

    name: str
    depth: int
    levels: tuple[str, ...] | None = None
    mean: float = 0.0
    scale: float = 1.0
    flags_blank: bool = False

    @property
    def columns(self) -> list[Column]:
        role = "mediator" if self.depth else "covariate"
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
    intervals: int
    thetas: tuple[str, ...]
    recipes: tuple[Recipe, ...]
    known_treatment: dict[str, float]
    seed: int
    resample: int | None = None

    @property
    def columns(self) -> tuple[Column, ...]:
        return tuple(column for coding in self.codings for column in coding.columns)

    def arms_modelled(self, nuisance: Nuisance) -> list[int]:
        """The arms in which a model is used."""
        at_outcome = nuisance[0] in ("hazard", "censoring")
        return sorted({int(name[1]) for name in self.thetas}) if at_outcome else [0, 1]


@declare
@dataclass(frozen=True, eq=False)
class Plan:
    """Who serves where. `site_classes` gives, by depth, each site's class in U or V."""

    chain: Chain
    members: dict[str, tuple[str, ...]]
    site_classes: tuple[dict[str, int], ...]

    def is_pool(self, unit: str) -> bool:
        return len(self.members[unit]) > 1

    def sites_at(self, stage: int) -> list[str]:
        return [site for unit in self.chain.stages[stage] for site in self.members[unit]]

    def places(self, site: str) -> dict[int, int]:
        """For each stage at which a site serves, the position of its unit."""
        return {
            stage: index
            for stage, units in enumerate(self.chain.stages)
            for index, unit in enumerate(units)
            if site in self.members[unit]
        }

    def unit(self, site: str, stage: int) -> str:
        return self.chain.stages[stage][self.places(site)[stage]]


@declare
@dataclass(frozen=True, eq=False)
class Problem:
    """A model to fit across sites: one piece of a binary nuisance, or U or V without `pieces`."""

    nuisance: Nuisance
    terms: tuple[Term, ...]
    classes: int
    pieces: Pieces | None = None
    piece: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.classes - 1, len(self.terms)


class Board(dict[Key, Any]):
    """Posts by key: the three records above, problems, models and fluctuations."""

    @property
    def reading(self) -> Reading:
        return self["reading",]

    @property
    def setup(self) -> Setup:
        return self["setup",]

    @property
    def plan(self) -> Plan:
        return self["plan",]

    @property
    def chain(self) -> Chain:
        return self.plan.chain

    def problem(self, number: int) -> Problem:
        return self["problem", number]

    def estimators(self) -> list[tuple[int, Recipe, str]]:
        return [(n, r, name) for n, r in enumerate(self.setup.recipes) for name in r.estimators]

    def regressing(self, kind: str) -> list[tuple[int, Recipe]]:
        """The recipes that fit b, for the first time ("nested") or again ("refit")."""
        recipes = enumerate(self.setup.recipes)
        return [(n, r) for n, r in recipes if (r.regresses if kind == "nested" else r.refits)]

    def regression_arms(self, kind: str, stage: int) -> dict[tuple[int, ...], int]:
        """The arms that tell a stage's regressions apart, each with a θ that uses it."""
        first = stage if kind == "nested" else 0
        return {arms[first:]: theta for theta, arms in enumerate(self.chain.arms)}

    def nested_learner(self, recipe: Recipe, unit: str) -> Glm | None:
        """The GLM for b, where b is solved from moments; None where the site fits it itself."""
        learner = recipe.learners["nested"]
        if self.plan.is_pool(unit):
            return across_sites(learner)
        return learner if isinstance(learner, Glm) and recipe.folds == 1 else None

    def nested_terms(self, recipe: Recipe, stage: int, unit: str) -> tuple[Term, ...]:
        learner = self.nested_learner(recipe, unit)
        assert learner is not None
        rows = min(self.chain.arm_rows[unit]) // len(self.plan.members[unit])
        return learner.terms(history(self.chain.columns, stage), rows)

    def direct_cells(self, recipe: Recipe, estimator: str, site: str) -> IntArray:
        """The cells that a site's rows enter other than through a model."""
        if site == self.reading.target:
            ratio = recipe.normalize and estimator in ("ipw", "ipcw")
            return np.arange(0 if ratio else self.chain.size)
        places, stages = self.plan.places(site).items(), recipe.weighted_stages(estimator)
        return self.chain.cells_touching([self.chain.select(*p) for p in places if p[0] in stages])

    def scored_models(self, number: int, estimator: str, site: str) -> list[Key]:
        """The parametric models that a site's rows helped to fit and an estimator uses."""
        if estimator not in PARAMETRIC:
            return []
        keys: list[Key] = []
        places = self.plan.places(site)
        for (kind, depth), stage in self.setup.recipes[number].needs(estimator):
            if kind == "membership":
                if site in self.plan.site_classes[depth]:
                    keys.append((number, kind, depth))
            elif stage is not None and stage in places:
                keys.append((number, kind, depth, self.plan.unit(site, stage)))
        return list(dict.fromkeys(keys))

    def parametric_model(self, key: Key) -> Any:
        return self[key] if key[1] == "membership" else self[key][0]

    def implied_weights(self, number: int, stage: int) -> FloatArray:
        """Coefficients (θ, units…, terms) of the weights that the G-formula's regressions imply."""
        return self[number, "implied", stage]
