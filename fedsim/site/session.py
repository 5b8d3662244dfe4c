"""A site's view of one analysis: its rows, its copy of the board, and what it has worked out."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.cache import Cache
from estimators.cohort import Cohort, count_patients
from estimators.evaluation import Evaluation
from estimators.learners.base import Training
from estimators.models.linear import Likelihood
from estimators.nuisance import history
from estimators.prediction import Predictor
from fedsim.protocol.board import Board
from fedsim.seeds import derive_seed
from fedsim.site.encoding import Encoded, encode_rows
from fedsim.site.holdings import Holdings
from fedsim.site.intake import Records
from fedsim.study.schema import SitePolicy

_CACHE_BYTES_PER_ROW = 2_000
_CHUNK_ELEMENTS = 4_000_000


@dataclass(frozen=True, eq=False)
class Group:
    """A site's rows in one arm with enough mediators observed, and their places in its cohort."""

    name: Hashable
    places: IntArray
    rows: Cohort

    @cached_property
    def patients(self) -> int:
        return count_patients(self.rows.patient)


class Session:
    def __init__(self, holdings: Holdings) -> None:
        self.site = holdings.site
        self.board = Board()
        self.posts = 0
        self.shares: dict[int, tuple[Likelihood, int]] = {}  # of shared problems, with patients
        self._holdings = holdings
        self._groups: dict[Hashable, Group] = {}
        self._predictors: dict[Hashable, Predictor] = {}

    @cached_property
    def policy(self) -> SitePolicy:
        return self._holdings.policy(self.board.reading)

    @property
    def min_cell(self) -> int:
        return self.policy.min_cell

    @property
    def is_target(self) -> bool:
        return self.site == self.board.reading.target

    @cached_property
    def records(self) -> Records:
        return self._holdings.records(self.board.reading)

    @cached_property
    def encoded(self) -> Encoded:
        return encode_rows(self.records, self.board.setup, self.site, self.min_cell)

    @property
    def cohort(self) -> Cohort:
        return self.encoded.cohort

    @cached_property
    def patients(self) -> int:
        return count_patients(self.cohort.patient)

    @cached_property
    def cache(self) -> Cache:
        return Cache(max(_CACHE_BYTES_PER_ROW * len(self.cohort), 2**24))

    @cached_property
    def places(self) -> dict[int, int]:
        return self.board.plan.places(self.site)

    def seed(self, *purpose: str | int) -> int:
        return derive_seed(self.board.setup.seed, self.site, *purpose)

    def group(self, stage: int, arm: int) -> Group:
        name = (arm, min(stage + 1, self.board.setup.recipes[0].stages - 1))
        if name not in self._groups:
            places = np.flatnonzero((self.cohort.arm == arm) & (self.cohort.observed >= name[1]))
            self._groups[name] = Group(name, places, self.cohort.take(places))
        return self._groups[name]

    def training(self, rows: Cohort, depth: int, y: FloatArray | None = None) -> Training:
        """A regression of `y` on the history at a depth."""
        columns = history(self.board.setup.columns, depth)
        y = np.zeros((0, len(rows))) if y is None else y
        return Training(rows.x[: len(columns)], y, rows.patient, columns, False, self.min_cell)

    def groups(self, number: int, stage: int) -> Iterator[tuple[Group, Evaluation]]:
        """For each θ, the site's group at a stage, unless it is empty."""
        for theta, arms in enumerate(self.board.chain.arms):
            group = self.group(stage, arms[stage])
            if len(group.rows):
                yield group, self.evaluate(number, theta, stage, group)

    def evaluate(self, number: int, theta: int, stage: int, group: Group) -> Evaluation:
        selection = self.board.chain.select(stage, self.places[stage])
        if (number, group.name) not in self._predictors:
            self._predictors[number, group.name] = self._predictor(number, group)
        return Evaluation(self._predictors[number, group.name], theta, selection)

    def evaluate_as_fold(
        self, number: int, theta: int, stage: int, group: Group, fold: int
    ) -> Evaluation:
        """Evaluate the rows outside a fold with the models that left that fold out."""
        split = self.board.setup.recipes[number].split
        places = np.flatnonzero(group.rows.folds[split] != fold)
        rows = group.rows.take(places)
        rows = replace(rows, folds=np.full_like(rows.folds, fold))
        return self.evaluate(number, theta, stage, Group((group.name, split, fold), places, rows))

    def chunks(self, number: int) -> Iterator[tuple[slice, list[Evaluation]]]:
        """The target's rows, few enough at a time that all pairs fit; one evaluation for each θ."""
        chain = self.board.chain
        size = max(_CHUNK_ELEMENTS // (prod(chain.shape) * len(chain.horizons)), 256)
        for start in range(0, len(self.cohort), size):
            places = np.arange(start, min(start + size, len(self.cohort)))
            predictor = self._predictor(number, Group(start, places, self.cohort.take(places)))
            thetas = range(len(chain.thetas))
            yield (
                slice(start, start + size),
                [Evaluation(predictor, t, chain.select()) for t in thetas],
            )

    def _predictor(self, number: int, group: Group) -> Predictor:
        recipe = self.board.setup.recipes[number]
        return Predictor(
            self.board.chain, recipe, number, self.board, group.rows, self.cache, group.name
        )
