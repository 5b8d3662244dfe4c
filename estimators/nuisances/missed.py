"""Weights by which patients with a block stand for those who were due for it, and missed it.

The chance ρ of having a block may depend on the history, the arm and the whole outcome, as in a
case-cohort design. A learner gives its log odds η. They are then calibrated: γ is chosen so that

    Σ w · (R / ρ − 1) · Z = Λγ,   with 1 / ρ = 1 + exp(−η − γᵀZ),

for R the indicator of the block, w the weight so far and Λ a small penalty. So the weighted rows
reproduce all rows' totals of the terms Z, among them the events of each arm over time. That makes a
weighted sum the augmented one of Robins, Rotnitzky and Zhao (1994), with E[φ | Z] linear in Z.
`variance.missed` has its influence function.

`Cohort.stands_for` holds, for each depth, the product of 1 / ρ over the blocks up to it. That is 0
from a block that was missed, and it stays as it is for one that a patient did not live to have.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import Cohort, Column, features, history
from estimators.learners.base import Learner, TrainingSet
from estimators.learners.stepwise import is_seedless
from estimators.models.basis import design
from estimators.models.linear import Linear
from estimators.nuisances.tilting import tilt_to_totals

# Penalties, as prior precisions of a log odds ratio. A total misses by its penalty times γ, in
# patients. Those of the history are for ρ near 1, and grow as ρ falls, as the equation's noise
# does.
_OF_OUTCOME = 0.1
_OF_HISTORY = 2.0
_OF_HISTORY_IN_ARM = 8.0
# Patients with the block, that a stretch of time is expected to have. With fewer, the weights of
# single patients would follow chance.
_FEWEST_IN_STRETCH = 10
_MOST_STRETCHES = 8  # of one arm and ending, besides that after the horizon
_FEWEST_FOR_LEARNER = 30  # patients; the calibration alone serves fewer
_SUREST = 0.005  # how near a learner's chance may come to 0 or 1


class MissedBlock(NamedTuple):
    """One calibration. All arrays run over its `rows` of the cohort, which were due for it."""

    depth: int
    rows: IntArray
    is_complete: BoolArray
    terms: FloatArray  # Z, as (terms, rows)
    before: FloatArray  # w
    odds: FloatArray  # 1 / ρ − 1, or 0 without the block
    inverse: FloatArray  # of the equation's derivative in γ


@dataclass(frozen=True)
class MissedBlocks:
    """How a site weighs its rows. `cuts` are the grid's points up to the horizon."""

    columns: Sequence[Column]
    cuts: Sequence[float]
    learner: Learner
    seed: int
    min_cell: int

    def weigh(self, cohort: Cohort, due: BoolArray) -> tuple[Cohort, list[MissedBlock]]:
        """`due` (depths, rows) says who was followed past the time of each block."""
        stands_for = np.ones(due.shape)
        blocks = []
        for depth in range(1, len(due)):
            stands_for[depth] = stands_for[depth - 1]
            is_due = due[depth] & (cohort.observed >= depth - 1)
            is_complete = cohort.observed >= depth
            stands_for[depth, is_due & ~is_complete] = 0.0
            rows = np.flatnonzero(_needing_weights(cohort, is_due, is_complete, self.min_cell))
            if len(rows):
                so_far = replace(cohort, stands_for=stands_for).take(rows)
                blocks.append(self._calibrate(so_far, rows, depth))
                stands_for[depth, rows] *= 1.0 + blocks[-1].odds
        if (stands_for == 1).all():
            return cohort, []
        return replace(cohort, stands_for=stands_for), blocks

    def _calibrate(self, due: Cohort, rows: IntArray, depth: int) -> MissedBlock:
        is_complete = due.observed >= depth
        before = due.weights(depth - 1)
        assert before is not None
        log_odds, learned = self._learn(self._training(due, is_complete, depth), due.folds[0])
        past = features(due.x, self.columns, depth - 1)
        shrunk = 1.0 / is_complete.mean()
        families = (
            (np.array(list(self._outcome_terms(due, is_complete)), dtype=float), _OF_OUTCOME),
            (learned, _OF_HISTORY * shrunk),
            (past * (due.arm - 0.5), _OF_HISTORY_IN_ARM * shrunk),
        )
        terms = np.vstack([lines for lines, _ in families])
        penalty = before.mean() * np.concatenate([np.full(len(x), each) for x, each in families])
        odds, inverse = calibrate(terms, is_complete, before, log_odds, penalty)
        return MissedBlock(depth, rows, is_complete, terms, before, odds, inverse)

    def _training(self, due: Cohort, is_complete: BoolArray, depth: int) -> TrainingSet:
        """Its model never leaves the site, so no smallest cell applies."""
        lines = [features(due.x, self.columns, depth - 1), due.arm]
        columns = [replace(each, role="covariate") for each in history(self.columns, depth - 1)]
        columns.append(Column("the treatment", "arm"))
        if due.ending is not None:
            time, how = due.ending
            lines += [_normal_scores(time), how == 1, how == 2]
            columns.append(Column("the time", "covariate", continuous=True))
            columns += [Column(name, "covariate") for name in ("the event", "the other event")]
        y = 1.0 * is_complete[None]
        return TrainingSet(np.vstack(lines), y, due.patient, tuple(columns), True, 1, self.seed)

    def _learn(self, training: TrainingSet, fold: IntArray) -> tuple[FloatArray, FloatArray]:
        """η, and the terms that it has besides the intercept. A flexible learner is
        cross-fitted."""
        x = training.x
        folds = [training.take(fold != each) for each in np.unique(fold)]
        if training.patients < _FEWEST_FOR_LEARNER or training.is_trivial:
            share = training.y.mean().clip(_SUREST, 1 - _SUREST)
            return np.full(len(fold), scipy.special.logit(share)), x
        if is_seedless(self.learner) or any(each.patients < _FEWEST_FOR_LEARNER for each in folds):
            model = self.learner.fit(training).model
            (chance,) = model.predict(x)
            x = design(model.terms[1:], x) if isinstance(model, Linear) else x
        else:
            chance = np.empty(len(fold))
            for number, others in zip(np.unique(fold), folds, strict=True):
                model = self.learner.fit(others).model
                (chance[fold == number],) = model.predict(x[:, fold == number])
        return scipy.special.logit(chance.clip(_SUREST, 1 - _SUREST)), x

    def _outcome_terms(self, due: Cohort, is_complete: BoolArray) -> Iterator[BoolArray]:
        """Each arm, each way of ending in it, and each stretch of time within that."""
        for arm in np.unique(due.arm):
            yield due.arm == arm
        if due.ending is None:
            return
        time = due.ending[0]
        interval = np.searchsorted(self.cuts, time)
        group = _groups(due)
        for inside in (group == each for each in np.unique(group)):
            yield inside
            counts = np.bincount(interval[inside], minlength=len(self.cuts) + 1)
            for first in _stretches(counts * is_complete[inside].mean()):
                yield inside & (interval >= first)


def _groups(cohort: Cohort) -> IntArray:
    """By arm and way of ending."""
    return cohort.arm if cohort.ending is None else cohort.arm + 2 * cohort.ending[1].astype(int)


def _needing_weights(
    cohort: Cohort, is_due: BoolArray, is_complete: BoolArray, min_cell: int
) -> BoolArray:
    """Where all of a group have the block, as the cases may, their ρ is 1. Where only a few have
    it, or none, the rest of the arm helps to stand for the group."""
    group = _groups(cohort)
    groups = group.max() + 1
    is_lacking = np.bincount(group[is_due & ~is_complete], minlength=groups)[group] > 0
    _, once = np.unique(cohort.patient, return_index=True)
    having = np.bincount(group[once], (is_due & is_complete)[once], groups)[group]

    def in_arm_with(rows: BoolArray) -> BoolArray:
        return np.isin(cohort.arm, cohort.arm[is_due & rows])

    needs_help = is_lacking & (having < min_cell)
    return is_due & in_arm_with(is_complete) & (is_lacking | in_arm_with(needs_help))


def _stretches(expected: FloatArray) -> Iterator[int]:
    """The first interval of each stretch but the first. The last of `expected` is all the time
    after the horizon, and it is set apart wherever it can be."""
    within = expected[:-1]
    fewest = max(_FEWEST_IN_STRETCH, within.sum() / _MOST_STRETCHES)
    gathered = 0.0
    for interval, count in enumerate(within):
        if gathered >= fewest and within[interval:].sum() >= _FEWEST_IN_STRETCH:
            yield interval
            gathered = 0.0
        gathered += count
    if min(within.sum(), expected[-1]) >= _FEWEST_IN_STRETCH / 2:
        yield len(within)


def _normal_scores(values: FloatArray) -> FloatArray:
    """By mid-ranks, so that neither the unit nor the origin of time matters."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return scipy.special.ndtri((counts.cumsum() - counts / 2) / len(values))[place]


def calibrate(
    terms: FloatArray,
    is_complete: BoolArray,
    weights: FloatArray,
    log_odds: FloatArray,
    penalty: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Each row's 1 / ρ − 1, and the inverse of the Hessian. The rows with the block are tilted
    until, beyond themselves, they stand for the totals of those without it."""
    wanted = terms[:, ~is_complete] @ weights[~is_complete]
    start = weights[is_complete] * np.exp(-log_odds[is_complete])
    tilted, inverse = tilt_to_totals(terms[:, is_complete], start, wanted, penalty)
    odds = np.zeros(len(weights))
    odds[is_complete] = tilted / weights[is_complete]
    return odds, inverse
