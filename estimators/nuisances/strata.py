"""How a binary nuisance model is cut into strata, by arm and interval."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import Cohort, Column
from estimators.estimand.nuisance import Nuisance
from estimators.learners.base import TrainingSet
from estimators.learners.person_periods import PersonPeriods, RecordGrid
from estimators.models.base import Model
from estimators.nuisances.risk_sets import risk_sets

_ARM = Column("the treatment", "arm")
EDGE = 1e-12  # keeps a logit, and the inverse of a probability, finite


class _Setting(NamedTuple):
    """Some intervals of one arm that one stratum's model predicts."""

    stratum: int
    intervals: IntArray
    extras: FloatArray


@dataclass(frozen=True, eq=False)
class Strata:
    """How a binary nuisance is cut up over (arms, intervals).

    `fixed` holds the probability where it is known or has no variation, and NaN where a model
    gives it. If `stratified`, each such place is a stratum. Otherwise they form one stratum, with
    the arm as a column and the interval as steps, so that a dropped step merges two neighbours.
    """

    nuisance: Nuisance
    fixed: FloatArray
    stratified: bool

    @property
    def modelled(self) -> list[int]:
        """The strata that need a model."""
        free = np.flatnonzero(np.isnan(self.fixed)).tolist()
        return free if self.stratified else [0][: len(free)]

    @cached_property
    def compares_arms(self) -> bool:
        """Whether both arms are modelled. Otherwise the arm's column is zero throughout."""
        return bool(np.isnan(self.fixed).any(axis=1).all())

    @property
    def essential_roles(self) -> tuple[str, ...]:
        """The roles of the columns without which this model would turn an effect into zero."""
        roles = self.nuisance.essential_roles
        return tuple(role for role in roles if role != "arm" or self.compares_arms)

    def stratum_of(self, arm: int, interval: int) -> int:
        return arm * self.fixed.shape[1] + interval if self.stratified else 0

    def columns(self, columns: Sequence[Column]) -> tuple[Column, ...]:
        found = list(self.nuisance.columns(columns))
        if not self.stratified:
            found += [_ARM] * (len(self.fixed) - 1)
            found += [Column(f"interval {t + 1}", "interval") for t in self.steps]
        return tuple(found)

    def extras(self, arm: IntArray, interval: IntArray) -> FloatArray:
        """The columns that follow the history, as (columns, the shape of `interval`)."""
        arms = 0 if self.stratified else len(self.fixed) - 1
        result = np.empty((arms + len(self.steps), *interval.shape))
        result[:arms] = arm * self.compares_arms
        result[arms:] = np.less_equal.outer(self.steps, interval)
        return result

    @cached_property
    def settings(self) -> list[list[_Setting]]:
        """For each arm, what its strata predict."""
        found = []
        for arm, fixed in enumerate(self.fixed):
            free = np.flatnonzero(np.isnan(fixed))
            groups = free[:, None] if self.stratified else [free][: len(free)]
            column = np.full((1, 1), arm)
            found.append(
                [
                    _Setting(self.stratum_of(arm, int(g[0])), g, self.extras(column, g[:, None]))
                    for g in groups
                ]
            )
        return found

    def training_set(
        self, stratum: int, cohort: Cohort, columns: Sequence[Column], min_cell: int
    ) -> tuple[TrainingSet, IntArray]:
        """The records of one stratum, and the cohort row that each comes from."""
        at_risk, outcome = risk_sets(self.nuisance, cohort, columns, self.fixed.shape[1])
        arm = cohort.arm if len(self.fixed) == 2 else np.zeros_like(cohort.arm)
        wanted = np.isnan(self.fixed)
        if self.stratified:
            wanted = (np.arange(wanted.size) == stratum).reshape(wanted.shape)
        interval, row = np.nonzero(at_risk & wanted.T[:, arm])
        x = self.nuisance.features(cohort.x, columns).take(row, axis=1)
        x = np.vstack([x, self.extras(arm[row], interval)])
        y = outcome[interval, row].astype(float)[None]
        names = self.columns(columns)
        weights = self._weights(cohort, row)
        return TrainingSet(x, y, cohort.patient[row], names, True, min_cell, weights=weights), row

    def person_periods(
        self, cohort: Cohort, columns: Sequence[Column], min_cell: int
    ) -> tuple[TrainingSet, IntArray]:
        """The same for the one stratum of an unstratified model, without listing every record."""
        if not len(self.steps):
            return self.training_set(0, cohort, columns, min_cell)
        at_risk, outcome = risk_sets(self.nuisance, cohort, columns, self.fixed.shape[1])
        at_risk = at_risk & np.isnan(self.fixed).T[:, cohort.arm]
        rows = np.flatnonzero(at_risk.any(axis=0))
        at_risk, y = at_risk[:, rows], (outcome & at_risk)[:, rows]
        x = self.nuisance.features(cohort.x, columns).take(rows, axis=1)
        steps = 1.0 * np.less_equal.outer(self.steps, np.arange(len(y)))
        grid = RecordGrid(
            np.vstack([x, cohort.arm[rows] * self.compares_arms]), steps, 1.0 * at_risk, 1.0 * y
        )
        ends = np.append(at_risk.argmax(axis=0), len(y) - 1 - at_risk[::-1].argmax(axis=0))
        twice = np.tile(np.arange(len(rows)), 2)
        listed = np.vstack([grid.by_row[:, twice], steps[:, ends]]), grid.y[None, ends, twice]
        patient = cohort.patient[rows[twice]]
        names = self.columns(columns)
        weights = self._weights(cohort, rows[twice])
        periods = PersonPeriods(*listed, patient, names, True, min_cell, weights=weights, grid=grid)
        return periods, rows[twice]

    def _weights(self, cohort: Cohort, rows: IntArray) -> FloatArray | None:
        weights = cohort.weights(self.nuisance.blocks_used)
        return None if weights is None else weights[rows]

    @cached_property
    def steps(self) -> IntArray:
        """The intervals from each of which on a column is 1."""
        free = np.flatnonzero(np.isnan(self.fixed).any(axis=0))
        return free[:0] if self.stratified else free[1:]


@dataclass(frozen=True, eq=False)
class StratifiedModel:
    """A fitted binary nuisance: a model for each stratum that needs one."""

    strata: Strata
    models: dict[int, Model]

    def predict(self, x: FloatArray, arm: int) -> FloatArray:
        """The probability (intervals, rows) in one arm."""
        result = np.repeat(self.strata.fixed[arm, :, None], x.shape[1], axis=1)
        for stratum, intervals, extras in self.strata.settings[arm]:
            result[intervals] = self.models[stratum].predict(x, extras).clip(EDGE, 1.0 - EDGE)
        return result


def stratify(
    nuisance: Nuisance,
    seen: BoolArray,
    stratified: bool,
    arms: Sequence[int],
    unmodelled: Mapping[int, float] | None = None,
) -> Strata:
    """Fix a probability at 0 or 1 where only one outcome was `seen` (2, arms, intervals).

    Stratified models are made for `arms` alone. An arm in `unmodelled` has that probability in
    every interval, and its rows are left out of the fit.
    """
    unmodelled = unmodelled or {}
    if not stratified:
        modelled = [arm for arm in range(seen.shape[1]) if arm not in unmodelled]
        seen = np.broadcast_to(seen[:, modelled].any(axis=1, keepdims=True), seen.shape)
    without_outcome, with_outcome = seen
    fixed = np.where(with_outcome, np.where(without_outcome, np.nan, 1.0), 0.0)
    if stratified and len(fixed) == 2:
        fixed[[arm not in arms for arm in (0, 1)]] = 0.0
    for arm, probability in unmodelled.items():
        fixed[arm] = probability
    return Strata(nuisance, fixed, stratified)


def columns_with_arm(nuisance: Nuisance, columns: Sequence[Column]) -> tuple[Column, ...]:
    """Those of an unstratified model, but for the intervals, which differ between sites."""
    return (*nuisance.columns(columns), *[_ARM] * (nuisance.kind != "treatment"))
