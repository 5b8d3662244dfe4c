"""The binary nuisance models: who is at risk in each, and how each is cut into pieces."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import Cohort, Column
from estimators.learners.base import Training
from estimators.models.base import Model
from estimators.recipe import Nuisance, Recipe

_EDGE = 1e-12


def history(columns: Sequence[Column], depth: int) -> tuple[Column, ...]:
    """The columns of H at a depth. They come first among a cohort's columns."""
    return tuple(column for column in columns if column.depth <= depth)


@dataclass(frozen=True, eq=False)
class Pieces:
    """How a nuisance is cut up over (arms, intervals).

    `fixed` holds the probability where it is known or has no variation, and NaN where a model
    gives it. If `stratified`, each such cell is a piece. Otherwise they form one piece, with the
    arm as a column and the interval as steps, so that a dropped step merges two neighbours.
    """

    nuisance: Nuisance
    fixed: FloatArray
    stratified: bool

    @property
    def names(self) -> list[int]:
        free = np.flatnonzero(np.isnan(self.fixed)).tolist()
        return free if self.stratified else [0][: len(free)]

    @property
    def essential_roles(self) -> tuple[str, ...]:
        """The columns without which this model would turn an effect into zero."""
        roles = {"hazard": ("mediator", "arm"), "treatment": ("mediator",), "mediator": ("arm",)}
        return roles.get(self.nuisance[0], ())

    def of(self, arm: int, interval: int) -> int:
        return arm * self.fixed.shape[1] + interval if self.stratified else 0

    def columns(self, columns: Sequence[Column]) -> tuple[Column, ...]:
        found = list(history(columns, self.nuisance[1]))
        if not self.stratified:
            found += [Column("the treatment", "arm")] * (len(self.fixed) - 1)
            found += [Column(f"interval {t + 1}", "interval") for t in self._steps]
        return tuple(found)

    def extras(self, arm: IntArray, interval: IntArray) -> FloatArray:
        """The columns that follow the history, as (columns, the shape of `interval`)."""
        arms = 0 if self.stratified else len(self.fixed) - 1
        result = np.empty((arms + len(self._steps), *interval.shape))
        result[:arms], result[arms:] = arm, np.less_equal.outer(self._steps, interval)
        return result

    @cached_property
    def settings(self) -> list[list[tuple[int, IntArray, FloatArray]]]:
        """For each arm, the pieces that it needs, each with its intervals and their extras."""
        found = []
        for arm, fixed in enumerate(self.fixed):
            free = np.flatnonzero(np.isnan(fixed))
            groups = free[:, None] if self.stratified else [free][: len(free)]
            column = np.full((1, 1), arm)
            found.append(
                [(self.of(arm, int(g[0])), g, self.extras(column, g[:, None])) for g in groups]
            )
        return found

    def training(
        self, piece: int, cohort: Cohort, columns: Sequence[Column], min_cell: int
    ) -> tuple[Training, IntArray]:
        """The records of one piece, and the cohort row that each comes from."""
        at_risk, outcome = risk_sets(self.nuisance, cohort, columns, self.fixed.shape[1])
        arm = cohort.arm if len(self.fixed) == 2 else np.zeros_like(cohort.arm)
        wanted = np.isnan(self.fixed)
        if self.stratified:
            wanted = (np.arange(wanted.size) == piece).reshape(wanted.shape)
        interval, row = np.nonzero(at_risk & wanted.T[:, arm])
        x = cohort.x[: len(history(columns, self.nuisance[1]))].take(row, axis=1)
        x = np.vstack([x, self.extras(arm[row], interval)])
        y = outcome[interval, row].astype(float)[None]
        return Training(x, y, cohort.patient[row], self.columns(columns), True, min_cell), row

    @cached_property
    def _steps(self) -> IntArray:
        free = np.flatnonzero(np.isnan(self.fixed).any(axis=0))
        return free[:0] if self.stratified else free[1:]


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A fitted nuisance: a model for each piece."""

    pieces: Pieces
    models: dict[int, Model]

    def predict(self, x: FloatArray, arm: int) -> FloatArray:
        """The probability (intervals, rows) in one arm."""
        result = np.repeat(self.pieces.fixed[arm, :, None], x.shape[1], axis=1)
        for piece, intervals, extras in self.pieces.settings[arm]:
            result[intervals] = self.models[piece].predict(x, extras).clip(_EDGE, 1.0 - _EDGE)
        return result


def risk_sets(
    nuisance: Nuisance, cohort: Cohort, columns: Sequence[Column], intervals: int
) -> tuple[BoolArray, BoolArray]:
    """Who is at risk, and their outcome, both (intervals, rows).

    Censoring interval c is censoring at grid point c, where 0 is the start. Its risk set leaves
    out the events at that point.
    """
    kind, depth = nuisance
    seen = (cohort.observed >= depth)[None]
    point = np.arange(intervals)[:, None]
    if kind == "hazard":
        return seen & (cohort.last > point), cohort.event & (cohort.last == point + 1)
    if kind == "censoring":
        censored = ~cohort.event & (cohort.last == point)
        return seen & (censored | (cohort.last > point)), censored
    if kind == "treatment":
        return seen, (cohort.arm == 1)[None]
    if kind == "missingness":
        return seen, (cohort.observed > depth)[None]
    return (cohort.observed > 0)[None], (cohort.x[len(history(columns, 0))] > 0)[None]


def extent(nuisance: Nuisance, recipe: Recipe, intervals: int) -> tuple[int, int]:
    """How many arms and intervals a nuisance spans."""
    spans = {"hazard": intervals, "censoring": intervals + recipe.printed_ipcw}
    return 1 if nuisance[0] == "treatment" else 2, spans.get(nuisance[0], 1)


def outcomes_seen(
    nuisance: Nuisance, cohort: Cohort, columns: Sequence[Column], shape: tuple[int, int]
) -> IntArray:
    """How many at risk have outcome 0 and outcome 1, as (2, arms, intervals)."""
    at_risk, outcome = risk_sets(nuisance, cohort, columns, shape[1])
    arms = [cohort.arm == 0, cohort.arm == 1] if shape[0] == 2 else [cohort.arm >= 0]
    return np.array(
        [[(at_risk & y & arm).sum(axis=1) for arm in arms] for y in (~outcome, outcome)]
    )


def cut(nuisance: Nuisance, seen: BoolArray, stratified: bool, arms: Sequence[int]) -> Pieces:
    """Fix a probability at 0 or 1 where only one outcome was `seen` (2, arms, intervals).

    Stratified models are made for `arms` alone.
    """
    if not stratified:
        seen = np.broadcast_to(seen.any(axis=1, keepdims=True), seen.shape)
    fixed = np.where(seen[1], np.where(seen[0], np.nan, 1.0), 0.0)
    if stratified and len(fixed) == 2:
        fixed[[arm not in arms for arm in (0, 1)]] = 0.0
    return Pieces(nuisance, fixed, stratified)
