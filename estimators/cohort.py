"""One site's rows as arrays, with follow-up on the grid and folds for cross-fitting."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray

# As a share of the horizon: above the rounding error of a converted time, such as 0.1 × 3.
TIME_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Column:
    """One feature. `role` is "covariate", "mediator", "arm" or "interval".

    `depth` is the first history that holds it: 0 for L, and then one more for each block.
    """

    name: str
    role: str
    continuous: bool = False
    depth: int = 0


def history(columns: Sequence[Column], depth: int, since: int = 0) -> tuple[Column, ...]:
    """The columns of L, and of the blocks from `since` to `depth`."""
    return tuple(each for each in columns if not each.depth or since <= each.depth <= depth)


def features(x: FloatArray, columns: Sequence[Column], depth: int, since: int = 0) -> FloatArray:
    """Those lines of a cohort's `x`, whose blocks are in order."""
    if since <= 1:
        return x[: bisect_right(columns, depth, key=attrgetter("depth"))]
    return x[[not each.depth or since <= each.depth <= depth for each in columns]]


@dataclass(frozen=True)
class Cohort:
    """Encoded rows. `x` is (columns, rows), `folds` (splits, rows), and the rest are (rows,)."""

    x: FloatArray
    arm: IntArray
    observed: IntArray  # how many blocks are observed
    last: IntArray  # how many intervals the row is at risk in; see `bin_followup`
    event: BoolArray  # the event happened in interval `last`
    patient: IntArray  # repeats where a bootstrap drew a patient twice
    folds: IntArray
    competing: BoolArray | None = None  # as `event`, where there is a competing one
    imputed: FloatArray | None = None  # (imputations, covariates, rows), where some were blank
    sampling: FloatArray | None = None  # the study's sampling weights
    ending: FloatArray | None = None  # (2, rows): the time as it was read, and 0, 1 or 2 for how
    stands_for: FloatArray | None = None  # (depths, rows): see `nuisances.missed`
    like_pool: FloatArray | None = None  # (depths, rows): see `nuisances.members`
    marks: IntArray | None = None  # by which a site deals secret noise to its rows, if it does

    def __len__(self) -> int:
        return len(self.arm)

    def take(self, rows: IntArray) -> "Cohort":
        parts = {name: part for name, part in vars(self).items() if part is not None}
        return Cohort(**{name: part.take(rows, axis=-1) for name, part in parts.items()})

    def where(self, keep: BoolArray) -> "Cohort":
        """Those rows, which are not copied if they are all."""
        return self if keep.all() else self.take(keep.nonzero()[0])

    @property
    def ended(self) -> BoolArray:
        """Whether follow-up ended in an event of either kind."""
        return self.event if self.competing is None else self.event | self.competing

    @property
    def how_ended(self) -> IntArray:
        """By the horizon: 0 for censoring, 1 for the event, and 2 for the competing one."""
        return 2 * self.ended - self.event

    def weights(self, depth: int) -> FloatArray | None:
        """How much each row counts where the history up to `depth` is used; None if all count 1."""
        if self.stands_for is None:
            return self.sampling
        return weighted(self.stands_for[depth], self.sampling)

    def completed(self, imputation: int) -> "Cohort":
        """With the covariates of one imputation. `x` itself has those of the first."""
        if self.imputed is None or not imputation:
            return self
        covariates = self.imputed[imputation]
        return replace(self, x=np.vstack([covariates, self.x[len(covariates) :]]), imputed=None)


def weighted(values: FloatArray, weights: FloatArray | None) -> FloatArray:
    """Values (anything…, rows) times their rows' weights, if there are any."""
    return values if weights is None else values * weights


def root_weighted(values: FloatArray, weights: FloatArray | None) -> FloatArray:
    """The same with the weights' roots, for a sum of products."""
    return values if weights is None else values * np.sqrt(weights)


def count_patients(patient: IntArray) -> int:
    """Number of distinct patients among some rows."""
    return int(np.count_nonzero(np.bincount(patient)))


def bin_followup(
    time: FloatArray, event: BoolArray, start: float, grid: Sequence[float], intervals: int
) -> tuple[IntArray, BoolArray]:
    """Round events up to the grid, and censoring to the nearest point, the start included.

    Returns `last` and `event` of `Cohort`. `last` is 0 for censoring that rounds to the start,
    and `intervals + 1` for a row followed beyond the horizon. Midpoints round up.
    """
    points = np.array([start, *grid], dtype=float)
    slack = TIME_TOLERANCE * points[-1]
    up = np.searchsorted(points[1:] + slack, time) + 1
    nearest = np.searchsorted((points[:-1] + points[1:]) / 2 - slack, time, side="right")
    last = np.where(event | (up > len(grid)), up, nearest)
    return np.minimum(last, intervals + 1), event & (last <= intervals)


def draw_folds(
    arm: IntArray, event: BoolArray, flag: BoolArray, folds: int, rng: np.random.Generator
) -> IntArray:
    """Deal rows into folds, evenly for events and for a flag such as a rare mediator.

    The dealing order keeps all events together and all flagged rows together, so that each
    count differs by at most one between folds.
    """
    stratum = (4 * flag + 2 * (event != flag) + arm).astype(np.int8)
    shuffled = rng.permutation(len(arm))
    order = shuffled[np.argsort(stratum[shuffled], kind="stable")]
    result = np.empty(len(arm), dtype=np.int64)
    result[order] = np.arange(len(arm)) % folds
    return result
