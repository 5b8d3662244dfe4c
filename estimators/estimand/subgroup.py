"""The patients who have one level of a categorical covariate."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Subgroup:
    """The covariate's dummies are the lines from `start` to `stop` of a cohort's `x`. `code` is
    the level's place among all of them, with 0 for the one that has no dummy.

    The sites in `withheld_by` give no sums over its patients.
    """

    variable: str
    level: str
    start: int
    stop: int
    code: int
    withheld_by: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return f"{self.variable}={self.level}"

    def holds(self, x: FloatArray) -> BoolArray:
        """Which rows are in it."""
        dummies = x[self.start : self.stop]
        return np.arange(1, len(dummies) + 1) @ dummies == self.code

    def is_served_by(self, sites: tuple[str, ...]) -> bool:
        return any(site not in self.withheld_by for site in sites)
