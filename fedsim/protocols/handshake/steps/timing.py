"""A source's test that each column was known when the study says.

`estimators.inference.hindsight` has the formulas.
"""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Cohort, Column, history
from estimators.inference.hindsight import log_rank_sums, telling_column
from estimators.learners.base import regression_set
from fedsim.intake.instructions import Reading
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Caution, Sending, Step
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.handshake.hindsight import hindsight_caution, variable_of, what_to_do

_FEWEST = 20  # patients, for either test to tell anything


@declare
@dataclass(frozen=True)
class CheckTiming(Step):
    """Say which columns seem to have been recorded with hindsight."""

    def at_site(
        self, cohort: Cohort, reading: Reading, setup: Setup, policy: Policy, site: SiteName
    ) -> Sending:
        if cohort.ending is None or site in reading.only_in_target or len(cohort) < policy.min_cell:
            return
        sums = np.zeros((len(setup.columns), 2, 2))
        for depth in sorted({column.depth for column in setup.columns}):
            rows = cohort.where(cohort.observed >= depth)
            if len(rows) < max(_FEWEST, policy.min_cell):
                break
            columns = history(setup.columns, depth)
            yield from _copies_of_outcome(rows, columns, reading)
            own = [place for place, column in enumerate(columns) if column.depth == depth]
            sums[own] = _log_ranks(rows, columns, policy.min_cell)[own]
        for column, of_column in zip(setup.columns, sums, strict=True):
            if text := hindsight_caution(of_column, column, reading):
                yield Caution(text)


def _log_ranks(rows: Cohort, columns: tuple[Column, ...], min_cell: int) -> FloatArray:
    """Given the arm. They are zero for a column that the rows cannot support."""
    assert rows.ending is not None
    time, how = rows.ending
    training = regression_set(rows, columns, columns[-1].depth, min_cell)
    backwards = training.x[::-1]  # so that the latest columns are the last to be left out
    usable = (training.permitted(backwards) & (np.ptp(backwards, axis=1) > 0))[::-1]
    lines = np.vstack([training.x[usable], rows.arm])
    sums = np.zeros((len(columns), 2, 2))
    sums[usable] = log_rank_sums(lines, time, how > 0)[:-1]
    return sums


def _copies_of_outcome(rows: Cohort, columns: tuple[Column, ...], reading: Reading) -> Sending:
    assert rows.ending is not None
    time, how = rows.ending
    ranks = np.searchsorted(np.sort(time), time)
    outcomes = np.array([how == 1, how > 0, rows.event, time, ranks], dtype=float)
    place = telling_column(rows.x[: len(columns)], outcomes)
    if place is not None and columns[place].depth == columns[-1].depth:
        column = columns[place]
        yield Caution(
            f"column '{variable_of(column, reading)}' all but gives the outcome in "
            f"'{reading.event}' or '{reading.time[-1]}', so it seems to be recorded after that, "
            f"and every effect is then biased. {what_to_do(column, reading)}"
        )
