"""A regression that spans sites, as the sites are told of it."""

from dataclasses import dataclass

from estimators.arrays import BoolArray
from estimators.estimand.nuisance import Nuisance
from estimators.models.basis import Term, as_terms
from estimators.nuisances.strata import Strata
from fedsim.kernel.codec import declare


@declare
@dataclass(frozen=True, eq=False)
class Regression:
    """One stratum of a binary nuisance; or without `strata`, U or V.

    The coefficients that are not `free` (classes − 1, terms) stay at zero, and have no gradient.
    """

    nuisance: Nuisance
    terms: tuple[Term, ...]
    classes: int
    strata: Strata | None = None
    stratum: int = 0
    free: BoolArray | None = None
    imputation: int = 0
    like_pool: bool = False  # its rows are weighted to their pool's law of the mediators
    # Behind the smallest sums that can be read: for U and V by class, and otherwise in all.
    patients: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", as_terms(self.terms))

    @property
    def shape(self) -> tuple[int, int]:
        """That of its coefficients."""
        return self.classes - 1, len(self.terms)
