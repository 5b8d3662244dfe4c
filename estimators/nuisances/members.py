"""Weights that give each site of an outcome pool the pool's own law of the mediators.

A pool has one hazard. If its sites differ both in their mediators and in their hazards, the site
confounds the two. With these weights it tells nothing of the mediators, given the history and the
arm, so the pool's hazard and its residuals are those of the mean over its sites.

For each block, a row's weight is exp(½ eᵀQe − γᵀZ), where e and Q are those of `PoolLaw`. The first
part widens the site's spread to the pool's, and γ moves its mean of e to zero in each arm. For
normal mediators that is the ratio of the two densities.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Cohort, Column, features, history, weighted
from estimators.estimand.pool_law import PoolLaw
from estimators.models.newton import invert
from estimators.nuisances.tilting import tilt_to_totals

# Prior precisions of γ: for a site's level, in standard deviations or in log odds, and for the
# difference between its arms. An arm's total weight is all but fixed.
_OF_LEVEL = 1.0
_OF_ARMS = 4.0
_OF_SIZE = 1e-6
_HEAVIEST = 5.0  # times the site's mean, as for any truncated weight of a small group


class SiteMoments(NamedTuple):
    """Of the lines of `block_with_history`."""

    patients: int
    means: FloatArray


def block_with_history(cohort: Cohort, columns: Sequence[Column], depth: int) -> FloatArray:
    """The history before a block, the arm, and the block."""
    before = len(history(columns, depth - 1))
    return np.insert(features(cohort.x, columns, depth), before, cohort.arm, axis=0)


def pool_law(
    columns: Sequence[Column], depth: int, within: FloatArray, members: Sequence[SiteMoments]
) -> PoolLaw:
    """`within` is the covariance of those lines within sites."""
    block = [column for column in columns if column.depth == depth]
    sizes = np.array([each.patients for each in members])
    means = np.array([each.means for each in members])
    centre = sizes @ means / sizes.sum()
    total = within + (means - centre).T * sizes @ (means - centre) / sizes.sum()
    given = len(centre) - len(block)
    slopes = total[given:, :given] @ invert(total[:given, :given])
    residual = np.hstack([-slopes, np.eye(len(block))])
    is_continuous = np.array([column.continuous for column in block])
    deviations = np.sqrt(np.maximum(np.vecdot(residual @ total, residual), 1e-12))
    residual /= np.where(is_continuous, deviations, 1.0)[:, None]
    widening = np.zeros((len(block), len(block)))
    if is_continuous.any():
        lines = residual[is_continuous]
        narrow, wide = (invert(lines @ each @ lines.T) for each in (within, total))
        widening[np.ix_(is_continuous, is_continuous)] = narrow - wide
    return PoolLaw(depth, np.column_stack([-residual @ centre, residual]), widening)


def member_weights(
    cohort: Cohort, columns: Sequence[Column], laws: Sequence[PoolLaw]
) -> FloatArray:
    """(depths, rows): the product of the weights over the blocks up to each depth."""
    found = np.ones((laws[-1].depth + 1, len(cohort)))
    for law in laws:
        has_block = np.flatnonzero(cohort.observed >= law.depth)
        if len(has_block):
            rows = cohort.take(has_block)
            so_far = weighted(found[law.depth, has_block], rows.weights(law.depth))
            found[law.depth :, has_block] *= _of_block(rows, columns, law, so_far / so_far.mean())
    return found


def _of_block(
    rows: Cohort, columns: Sequence[Column], law: PoolLaw, before: FloatArray
) -> FloatArray:
    lines = block_with_history(rows, columns, law.depth)
    e = law.residual[:, :1] + law.residual[:, 1:] @ lines
    widened = np.exp(np.minimum(np.sum(e * (law.widening @ e), axis=0) / 2, np.log(_HEAVIEST)))
    in_arm = 1.0 * (rows.arm == np.unique(rows.arm)[:, None])
    terms = np.vstack([in_arm, e, e * (rows.arm - rows.arm.mean())])
    wanted = np.append(in_arm @ before, np.zeros(2 * len(e)))
    penalty = np.repeat([_OF_SIZE, _OF_LEVEL, _OF_ARMS], [len(in_arm), len(e), len(e)])
    tilted, _ = tilt_to_totals(terms, before * widened, wanted, penalty)
    capped = np.minimum(tilted / before, _HEAVIEST)
    return capped * ((in_arm @ before) / (in_arm @ (before * capped)) @ in_arm)
