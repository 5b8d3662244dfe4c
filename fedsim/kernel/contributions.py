"""The forms in which a step hands over what its patients contribute.

A step never sums or counts. It gives each record's values, or their factors, along the last axis,
and in `patients` whose record each is. The gate adds them up, and counts the patients behind them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Patients = NDArray[np.int64]

_BLOCK_ELEMENTS = 100_000  # keeps the working set of an information matrix in the processor's cache
_MANY_TERMS = 1000  # below which a further matrix costs less than importing SciPy's BLAS


@dataclass(eq=False, slots=True)
class Total:
    """Σ `values`."""

    values: Array
    patients: Patients

    def summed(self) -> Array:
        return self.values.sum(axis=-1, dtype=float)

    def counted_by(self) -> Array:
        """A record counts towards the whole statistic where this is not all zero."""
        return self.values


@dataclass(eq=False, slots=True)
class Mean(Total):
    """Σ `values` over the number of records, which a count may not be able to show."""

    def summed(self) -> Array:
        return self.values.mean(axis=-1, dtype=float)

    def counted_by(self) -> Array:
        return np.ones(self.values.shape[-1])


@dataclass(eq=False, slots=True)
class WeightedTotal:
    """Σ `weights` × `values`, which broadcast against each other."""

    weights: Array
    values: Array
    patients: Patients

    def summed(self) -> Array:
        return np.vecdot(self.weights, self.values)

    def counted_by(self) -> Array:
        return self.weights


@dataclass(eq=False, slots=True)
class Condensed:
    """A total, of which only some linear combinations leave: those that `condense` gives."""

    total: "Total | WeightedTotal | Products"
    condense: Callable[[Array], Array]

    @property
    def patients(self) -> Patients:
        return self.total.patients

    def summed(self) -> Array:
        return self.condense(self.total.summed())

    def counted_by(self) -> Array:
        return self.total.counted_by()


@dataclass(eq=False, slots=True)
class Products:
    """Σ `values` × each of `terms` (terms, records), which adds a last axis of terms."""

    terms: Array
    values: Array
    patients: Patients

    def summed(self) -> Array:
        return self.values @ self.terms.T

    def counted_by(self) -> Array:
        return self.terms


@dataclass(eq=False, slots=True)
class Gram:
    """Σ x xᵀ of `terms` (terms, records). It is sent as its lower triangle."""

    terms: Array
    patients: Patients

    def summed(self) -> Array:
        return self.terms @ self.terms.T

    def add_to(self, total: Array) -> None:
        """Update the lower triangle in place, since the matrix may fill much of the memory."""
        if len(total) < _MANY_TERMS:
            total += self.summed()
            return
        from scipy.linalg.blas import dsyrk

        dsyrk(1.0, self.terms.T, beta=1.0, c=total.T, trans=1, overwrite_c=True)

    def counted_by(self) -> Array:
        return self.terms


@dataclass(eq=False, slots=True)
class Information:
    """Σ (diag(p) − p pᵀ) ⊗ x xᵀ, the Hessian of a logistic or multinomial loss.

    `probabilities` (p) is (classes − 1, records). It is sent as its lower triangle.
    """

    terms: Array
    probabilities: Array
    patients: Patients

    def summed(self) -> Array:
        classes = len(self.probabilities)
        width = len(self.terms)
        first = self.probabilities[:, :1]
        if classes > 1 and first.size and (self.probabilities == first).all():  # as at the start
            return np.kron(np.diag(first[:, 0]) - first @ first.T, self.terms @ self.terms.T)
        result = np.zeros((classes * width, classes * width))
        diagonal = np.zeros((classes * width, width))
        step = max(_BLOCK_ELEMENTS // max(classes * width, 1), 1000)
        for start in range(0, len(self.patients), step):
            x = self.terms[:, start : start + step]
            p = self.probabilities[:, start : start + step]
            if classes == 1:
                diagonal += (x * (p * (1.0 - p))) @ x.T
                continue
            weighted = (p[:, None, :] * x).reshape(classes * width, -1)
            result -= weighted @ weighted.T
            diagonal += weighted @ x.T
        for index in range(classes):
            block = slice(index * width, (index + 1) * width)
            result[block, block] += diagonal[block]
        return result

    def counted_by(self) -> Array:
        return self.terms


@dataclass(eq=False, slots=True)
class Count:
    """How many patients are `selected`. A few show as `FEW`, or with `round_up` as `min_cell`.

    With `round_down`, other counts show as the largest of `min_cell` times a power of two that
    they reach. With `of_records` their records are counted, unless those are of a few patients.
    Where the same patients are also tabulated by `groups`, the count is that table's margin.
    """

    selected: Array
    patients: Patients
    round_up: bool = False
    round_down: bool = False
    of_records: bool = False
    groups: Array | None = None


@dataclass(eq=False, slots=True)
class Histogram:
    """How many patients are in each of the flattened `cells`; a negative one is none.

    Only a private run releases it.
    """

    cells: Array
    patients: Patients


@dataclass(eq=False, slots=True)
class Labels:
    """The `labels` that enough patients have; `codes` gives each patient's, or −1 for none.

    If `counted`, each comes with its count, and the rare labels' patients join the largest one, so
    that they cannot be found by subtraction. With `groups`, the counts are that table's margin.
    """

    labels: Sequence[str]
    codes: Array
    counted: bool = True
    groups: Array | None = None


@dataclass(eq=False, slots=True)
class CrossTable:
    """How many patients of each of `groups` are in each of `cells`; a negative cell is none.

    With `cumulative`, each count takes in all later cells. It is `rounded` if any cell is small, or
    where the same patients have a small cell elsewhere. Unless `known_totals` is false, each
    group's total is taken to be public. `fedsim.disclosure.counts` has the rule.
    """

    groups: Array
    cells: Array
    shape: tuple[int, int]
    cumulative: bool = False
    rounded: bool = False
    known_totals: bool = True


@dataclass(eq=False, slots=True)
class RoundedMoments:
    """The mean and standard deviation of `values`, in round steps of at least `min_cell` patients'
    pull on the mean, or of `coarseness` standard deviations."""

    values: Array
    patients: Patients
    coarseness: float = 0.0


@dataclass(eq=False, slots=True)
class Estimated:
    """An array that the site solved for from these records, and that is no sum over them.

    The gate cannot see who dominates it, so by default it counts as resting on every outcome.
    """

    values: Array
    patients: Patients


@dataclass(eq=False, slots=True)
class FittedModel:
    """A model, with whatever `evidence` its output's rule needs to inspect it."""

    model: Any
    evidence: Any


@dataclass(eq=False, slots=True)
class Flags:
    """Yes or no, about the site as a whole."""

    values: Array


@dataclass(eq=False, slots=True)
class Text:
    """A sentence about the site as a whole. Those under one key are sent as a list."""

    text: str


Additive = Total | WeightedTotal | Condensed | Products | Gram | Information
Contribution = (
    Additive
    | Count
    | Histogram
    | Labels
    | CrossTable
    | RoundedMoments
    | Estimated
    | FittedModel
    | Flags
    | Text
)
