"""What a learner is given, what it returns, and which terms it may use."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import Column, count_patients
from estimators.models.base import Model

ROWS_PER_PARAMETER = 3


class CannotFitError(Exception):
    """The rows cannot support a model. The text quotes no patient's values."""


class LearnerError(Exception):
    """A learner does not suit its task. The text quotes no patient's values."""


@dataclass(frozen=True, eq=False)
class Training:
    """Features (columns, records) and outcomes (outputs, records).

    A patient has one record for each interval at risk. A binary outcome has one output.
    """

    x: FloatArray
    y: FloatArray
    patient: IntArray
    columns: tuple[Column, ...]
    binary: bool
    min_cell: int
    seed: int = 0

    @cached_property
    def patients(self) -> int:
        return count_patients(self.patient)

    @cached_property
    def most_records(self) -> int:
        """The largest number of records that one patient has."""
        return int(np.bincount(self.patient).max(initial=1))

    def take(self, keep: BoolArray) -> "Training":
        x, y = self.x.compress(keep, axis=1), self.y.compress(keep, axis=1)
        return replace(self, x=x, y=y, patient=self.patient[keep])

    def is_thin(self, values: FloatArray, fewest: int) -> bool:
        """Whether a term sets apart some patients, but fewer than `fewest`."""
        for apart in (values != 0, values != 1):
            records = np.count_nonzero(apart)
            doubtful = 0 < records < fewest * self.most_records
            if doubtful and count_patients(self.patient[apart]) < fewest:
                return True
        return False

    def permitted(self, design: FloatArray) -> BoolArray:
        """The terms that may be fitted: none thin, and the first that the rows can carry."""
        if self.patients < self.min_cell:
            return np.zeros(len(design), dtype=bool)
        usable = np.array([row.any() and not self.is_thin(row, self.min_cell) for row in design])
        return usable & (np.cumsum(usable) <= self.patients // ROWS_PER_PARAMETER)


@dataclass(frozen=True)
class Fit:
    """A model, the names of its withheld terms, and whether it dropped a redundant one."""

    model: Model
    withheld: tuple[str, ...] = ()
    redundant: bool = False
    converged: bool = True


class Learner(Protocol):
    def fit(self, training: Training) -> Fit: ...


def mean_loss(prediction: FloatArray, training: Training) -> float:
    """Log loss for a binary outcome, squared error otherwise."""
    if not training.binary:
        return float(np.mean((prediction - training.y) ** 2))
    chance = np.where(training.y > 0, prediction, 1.0 - prediction)
    return float(-np.log(np.maximum(chance, 1e-9)).mean())
