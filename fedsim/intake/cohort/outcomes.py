"""A site's patients by outcome: for its table of counts, and for its gate."""

from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import BoolArray
from estimators.cohort import Cohort, bin_followup
from estimators.estimand.layout import Layout
from fedsim.disclosure.outcomes import (
    CENSORING,
    COMPETING_EVENT,
    EVENT,
    SURVIVAL,
    OutcomeCell,
    OutcomeCounts,
    SiteOutcomes,
)
from fedsim.intake.instructions import FollowUpPlan, Reading, cells_of
from fedsim.intake.records import Records, arms_of
from fedsim.intake.setup import Setup
from fedsim.intake.visits import blocks_observed
from fedsim.kernel.policy import Policy
from fedsim.kernel.supplies import SharedState, SiteName, Supplies, provider


@dataclass(eq=False)
class BinnedRows:
    """A site's `cohort` without any features, which needs no agreement on their coding."""

    cohort: Cohort
    notes: list[str]


@provider
def bin_rows(records: Records, reading: Reading, plan: FollowUpPlan, policy: Policy) -> BinnedRows:
    """Put each row's follow-up on the grid, and count the blocks that it has."""
    notes = list[str]()
    observed = blocks_observed(records, reading, plan, policy.min_cell, notes)
    zeros = np.zeros(records.rows, dtype=np.int64)
    arm = arms_of(records, records.rows)
    everyone = np.arange(records.rows)
    cohort = Cohort(
        np.zeros((0, records.rows)), arm, observed, zeros, zeros > 0, everyone, zeros[None]
    )
    if records.time is None or records.event is None:
        return BinnedRows(cohort, notes)
    last, ended = bin_followup(
        records.time, records.ended > 0, plan.start, plan.grid, plan.intervals
    )
    cohort = replace(
        cohort,
        last=last,
        event=ended & (records.event > 0),
        competing=None if records.competing is None else ended & (records.competing > 0),
        ending=np.array([records.time, records.how_ended]),
    )
    return BinnedRows(cohort, notes)


@provider
class CountedRows:
    """Outcomes are counted in this `cohort`. Once a site has the setup, that is the one that it
    analyses, which may be a bootstrap draw. Before, it is the rows as they are."""

    def __init__(self, state: SharedState, supplies: Supplies) -> None:
        has_setup = Setup.__name__ in state
        self.cohort: Cohort = supplies.get(Cohort) if has_setup else supplies.get(BinnedRows).cohort


def rows_in(cell: OutcomeCell, cohort: Cohort, plan: FollowUpPlan) -> BoolArray:
    """Say which rows of a cohort are in a cell."""
    start, stop, depth = 0, plan.intervals, 0
    if cell.stage is not None:
        link = plan.chain[cell.stage]
        start, stop, depth = link.start, link.stop or plan.intervals, link.depth
    if cell.outcome == SURVIVAL:
        has_it = ~cohort.ended & (cohort.last >= stop)
    elif cell.outcome == CENSORING:
        has_it = ~cohort.ended & (cohort.last >= start) & (cohort.last < stop)
    else:
        of_kind = cohort.event if cell.outcome == EVENT else cohort.ended & ~cohort.event
        has_it = of_kind & (cohort.last > start) & (cohort.last <= stop)
    return has_it & (cohort.arm == cell.arm) & (cohort.observed >= depth)


def count_outcomes_at_site(
    records: Records,
    reading: Reading,
    policy: Policy,
    site: SiteName,
    state: SharedState,
    supplies: Supplies,
) -> SiteOutcomes | None:
    """Return what the gate must know of the patients, or None where a run does without that."""
    if reading.paper_preset or policy.min_cell == 1:
        return None
    if FollowUpPlan.__name__ not in state:
        return _for_plugins(records, site, policy.min_cell)
    setup: Setup | None = state.get(Setup.__name__)
    layout: Layout | None = state.get(Layout.__name__)
    cohort = CountedRows(state, supplies).cohort
    plan: FollowUpPlan = supplies.get(FollowUpPlan)

    def patients_of(rows: BoolArray) -> BoolArray:
        patients = np.zeros(records.rows, dtype=bool)
        patients[cohort.patient[rows]] = True
        return patients

    arms = np.array([patients_of(cohort.arm == arm) for arm in (0, 1)])
    if cohort.ending is None or (layout and layout.outcome_stage not in layout.units_of(site)):
        return SiteOutcomes(site, policy.min_cell, arms, {})
    cells = {cell: patients_of(rows_in(cell, cohort, plan)) for cell in cells_of(plan.chain)}
    subgroups = {}
    if setup and layout and layout.subgroups:
        for number, members in enumerate(subgroup_members(cohort, setup)):
            subgroups[number] = np.array([patients_of(each) for each in members])
    known = state.get(OutcomeCounts.__name__, OutcomeCounts())
    return SiteOutcomes(site, policy.min_cell, arms, cells, subgroups, known)


def subgroup_members(cohort: Cohort, setup: Setup) -> BoolArray:
    """Say which rows are in each subgroup, as (subgroups, imputations, rows)."""
    completed = [cohort.completed(n).x for n in range(setup.specs[-1].imputation + 1)]
    return np.array([[subgroup.holds(x) for x in completed] for subgroup in setup.subgroups])


def _for_plugins(records: Records, site: str, min_cell: int) -> SiteOutcomes:
    """Without a grid, the horizon is the end of the site's follow-up."""
    arms = arms_of(records, records.rows) == np.arange(2)[:, None]
    if records.time is None or records.event is None:
        return SiteOutcomes(site, min_cell, arms, {})
    how = records.how_ended
    having = {
        EVENT: how == 1,
        COMPETING_EVENT: how == 2,
        SURVIVAL: how == 0,
        CENSORING: (how == 0) & (records.time < records.time.max()),
    }
    cells = {
        OutcomeCell(outcome, arm, stage=0): rows & arms[arm]
        for outcome, rows in having.items()
        for arm in (0, 1)
    }
    return SiteOutcomes(site, min_cell, arms, cells)
