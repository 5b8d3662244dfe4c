"""What an optimiser is given, and what it returns."""

from dataclasses import dataclass, field

import numpy as np

from estimators.arrays import FloatArray, IntArray
from fedsim.protocol.board import Problem


@dataclass(frozen=True, eq=False)
class Task:
    """One problem, in flat parameters.

    Sites that borrow strength each have a matrix in `maps` that gives their own coefficients.
    """

    problem: Problem
    rows: dict[str, int]  # by site
    start: FloatArray
    penalty: FloatArray
    groups: IntArray | None
    maps: dict[str, FloatArray] = field(default_factory=dict)

    def to_site(self, site: str, parameters: FloatArray) -> FloatArray:
        own = self.maps[site] @ parameters if self.maps else parameters
        return own.reshape(self.problem.shape)

    def from_site(self, site: str, values: FloatArray) -> FloatArray:
        """Carry a gradient or a step back to the shared parameters."""
        return self.maps[site].T @ values.ravel() if self.maps else values.ravel()

    def hessian_from_site(self, site: str, hessian: FloatArray) -> FloatArray:
        return self.maps[site].T @ hessian @ self.maps[site] if self.maps else hessian


@dataclass(eq=False)
class Optimum:
    """`gradient_norm` is that of the mean penalised loss, where it was last evaluated."""

    parameters: FloatArray
    penalty: FloatArray
    rounds: int = 0
    converged: bool = False
    gradient_norm: float = np.inf
    patients: dict[str, int] = field(default_factory=dict)
    losses: dict[str, float] = field(default_factory=dict)
