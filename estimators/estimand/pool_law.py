"""How a block of mediators is spread over a pool of outcome sources."""

from dataclasses import dataclass

from estimators.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class PoolLaw:
    """Of the block at `depth`. `residual` (the block's columns, 1 + history + arm + the block)
    gives e, the block less its regression in the pool. `widening` is Σw⁻¹ − Σt⁻¹, for e's
    covariance within its sites and in the whole pool; it is zero but for continuous columns."""

    depth: int
    residual: FloatArray
    widening: FloatArray
