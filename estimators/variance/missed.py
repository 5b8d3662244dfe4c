"""What missed blocks add to the variance, where `nuisances.missed` has weighted the rows.

With φ the influence that a patient would have if nothing were missed, a calibrated block gives

    R φ / ρ − (R / ρ − 1) βᵀZ  =  φ + (R / ρ − 1)(φ − βᵀZ),

where β is the regression of φ on the calibration's terms. The two parts on the right are
uncorrelated. Blocks are taken from the last to the first, with the later ones already in each φ.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from estimators.arrays import FloatArray
from estimators.models.newton import MOST_LEVERAGE
from estimators.nuisances.missed import MissedBlock

ByDepth = Mapping[int, FloatArray]
"""Each row's weighted terms (anything, rows), by the number of blocks that they need."""


def with_missed_blocks(terms: ByDepth, blocks: Sequence[MissedBlock]) -> FloatArray:
    """The left side: each row's influence, also of the rows that lack a block."""
    total, _ = _work_back(terms, blocks)
    return total


def added_by_missed_blocks(
    terms: ByDepth, blocks: Sequence[MissedBlock], stands_for: FloatArray
) -> Iterator[FloatArray]:
    """For each block, terms whose squares add up to the variance of the second part on the right.

    That is E[(1 / ρ − 1)(φ − βᵀZ)²], with each residual corrected for its leverage.
    """
    total, residuals = _work_back(terms, blocks)
    for block, residual in zip(reversed(blocks), residuals, strict=True):
        pull = block.before * block.odds
        leverage = pull * np.sum(block.terms * (block.inverse @ block.terms), axis=0)
        counted = np.where(block.is_complete, stands_for[block.depth, block.rows], np.inf)
        added = np.zeros(total.shape)
        added[:, block.rows] = residual * np.sqrt(
            block.odds / counted / (1.0 - np.minimum(leverage, MOST_LEVERAGE))
        )
        yield added


def _work_back(
    terms: ByDepth, blocks: Sequence[MissedBlock]
) -> tuple[FloatArray, list[FloatArray]]:
    """The influence; and from the last block to the first, its rows' w (φ − βᵀZ) / ρ."""
    by_depth = {block.depth: block for block in blocks}
    total: FloatArray = np.zeros(next(iter(terms.values())).shape)
    residuals = []
    for depth in sorted({*terms, *by_depth}, reverse=True):
        if depth in terms:
            total += terms[depth]
        if block := by_depth.get(depth):
            own = total[:, block.rows]
            slopes = (own * (block.odds / (1.0 + block.odds))) @ block.terms.T @ block.inverse
            expected = block.before * (slopes @ block.terms)
            residuals.append(own - expected * (1.0 + block.odds))
            total[:, block.rows] -= expected * np.where(block.is_complete, block.odds, -1.0)
    return total, residuals
