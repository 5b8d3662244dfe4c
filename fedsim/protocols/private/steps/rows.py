"""A site's rows as the private steps use them."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import bin_followup
from estimators.private.marginals import Domain
from estimators.private.sample import Sample
from estimators.private.terms import Basis, CovariateTerms
from fedsim.intake.instructions import PublicDomains
from fedsim.intake.records import Records, arms_of
from fedsim.intake.row_by_row import coded
from fedsim.kernel.supplies import provider


@dataclass(frozen=True, eq=False)
class PrivateRows:
    """The target's are all in arm 0, with no mediators and no follow-up. `observed` holds the
    places of those who have every mediator."""

    covariates: FloatArray
    mediators: FloatArray
    arm: IntArray
    last: IntArray
    event: BoolArray
    observed: IntArray


@provider
def private_rows(records: Records, domains: PublicDomains) -> PrivateRows:
    def values(wanted: tuple[Domain, ...]) -> FloatArray:
        lines = [coded(records.variables[x.name], x) for x in wanted if x.name in records.variables]
        return np.array(lines).reshape(len(lines), records.rows)

    zeros = np.zeros(records.rows, dtype=np.int64)
    mediators = values(domains.mediators)
    last = zeros
    event = zeros > 0
    if records.time is not None and records.event is not None:
        grid = domains.grid
        last, event = bin_followup(records.time, records.event > 0, domains.start, grid, len(grid))
    arm = arms_of(records, records.rows)
    observed = np.flatnonzero(~np.isnan(mediators).any(axis=0))
    return PrivateRows(values(domains.covariates), mediators, arm, last, event, observed)


@provider
def private_sample(rows: PrivateRows, basis: Basis) -> Sample:
    own = rows.observed
    covariates = CovariateTerms(basis, rows.covariates[:, own])
    return Sample(
        basis, covariates, rows.arm[own], rows.mediators[:, own], rows.last[own], rows.event[own]
    )


@provider
def covariates_of_everyone(rows: PrivateRows, basis: Basis) -> CovariateTerms:
    """The target has those without mediators too."""
    return CovariateTerms(basis, rows.covariates)
