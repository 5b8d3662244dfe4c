"""An outcome source's part in the counts by which the disclosure rules are applied."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from estimators.cohort import Cohort, count_patients
from fedsim.disclosure.outcomes import OutcomeCell, OutcomeCounts
from fedsim.intake.cohort.outcomes import CountedRows, rows_in, subgroup_members
from fedsim.intake.instructions import FollowUpPlan, cells_of
from fedsim.intake.records import Records
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Count, Estimated
from fedsim.kernel.messages import RelayKey
from fedsim.kernel.policy import Policy
from fedsim.kernel.seeds import generator
from fedsim.kernel.site.blurring import Blur
from fedsim.kernel.steps import Gathered, Relayed, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SharedState, SiteName
from fedsim.protocols.handshake.steps.eligibility import Eligibility, bar_by_followup

_WORDS = "rounded counts of outcomes"
_BLINDING = 15.0  # the logarithm of a blinding factor lies within this of zero


@declare
@dataclass(frozen=True)
class CountOutcomes(Step):
    """Each of the outcome `sources` counts its patients by outcome, arm and stage, and rounds
    down. A site whose follow-up rules it out gives no counts."""

    sources: tuple[str, ...]

    def _by_cell(self, plan: FollowUpPlan) -> dict[None, Shape]:
        return {None: (len(cells_of(plan.chain)),)}

    outcomes = Gathered(_WORDS, parts=_by_cell, form=Count)

    def at_site(
        self,
        records: Records,
        plan: FollowUpPlan,
        policy: Policy,
        site: SiteName,
        counted: CountedRows,
    ) -> Sending:
        if site not in self.sources or not records.can_be_described(policy.min_cell):
            return
        cohort = counted.cohort
        if cohort.ending is not None and not bar_by_followup(
            records, cohort, plan, policy.min_cell
        ):
            rows = np.array([rows_in(cell, cohort, plan) for cell in cells_of(plan.chain)])
            yield self.outcomes(Count(rows, cohort.patient, round_down=True))


def cells_in_subgroups(plan: FollowUpPlan) -> list[OutcomeCell]:
    """List the cells that are counted within each subgroup: each stage's endpoints."""
    return [cell for cell in cells_of(plan.chain) if cell.is_analysed_endpoint]


@declare
@dataclass(frozen=True)
class CountOutcomesInSubgroups(Step):
    """Each of the outcome `sources` counts its analysed patients with each endpoint, by subgroup
    and imputation, and rounds down."""

    sources: tuple[str, ...]

    def _shape(self, setup: Setup, plan: FollowUpPlan) -> dict[None, Shape]:
        imputations = setup.specs[-1].imputation + 1
        return {None: (len(setup.subgroups), imputations, len(cells_in_subgroups(plan)))}

    outcomes_in_subgroups = Gathered(_WORDS, parts=_shape, form=Count)

    def at_site(
        self,
        cohort: Cohort,
        eligibility: Eligibility,
        setup: Setup,
        plan: FollowUpPlan,
        site: SiteName,
    ) -> Sending:
        if site not in self.sources or eligibility.bar_from_pool(setup.outcome_stage):
            return
        having = np.array([rows_in(cell, cohort, plan) for cell in cells_in_subgroups(plan)])
        rows = subgroup_members(cohort, setup)[:, :, None] & having
        yield self.outcomes_in_subgroups(Count(rows, cohort.patient, round_down=True))


@declare
@dataclass(frozen=True)
class ShareBlinding(Step):
    """Give the other sites a secret number, from which all derive the same blinding factors."""

    blinding = Relayed[None]("random numbers", form=Estimated, outcomes=())

    def at_site(self, blur: Blur, rows: CountedRows) -> Sending:
        number = generator(str(blur.secret), str(blur.draw), "blinding").random()
        yield self.blinding(Estimated(np.array(number), rows.cohort.patient))


@declare
@dataclass(frozen=True)
class CompareWithThreshold(Step):
    """Give your part of r · (count − threshold + ½) for some `cells`, each of which is small at the
    same sites as in `known`.

    The total's sign says whether those sites together reach the threshold. The coordinator lacks
    r, which varies over thirteen powers of ten, so the total's size does not give the count.
    """

    cells: tuple[OutcomeCell, ...]
    known: OutcomeCounts
    blinded_by: str

    def _own_cells(self, site: SiteName) -> dict[OutcomeCell, Shape]:
        return {cell: () for cell in self.cells if site in self.known.sites_with_few(cell)}

    def _sites(self, cell: OutcomeCell) -> list[str]:
        return self.known.sites_with_few(cell)

    excess = Summed("threshold tests", parts=_own_cells, form=Estimated, among=_sites, outcomes=())

    def at_site(
        self, rows: CountedRows, plan: FollowUpPlan, site: SiteName, state: SharedState
    ) -> Sending:
        shared = float(state[RelayKey(ShareBlinding.blinding.name, self.blinded_by)])
        for cell in self._own_cells(site):
            sites = self._sites(cell)
            threshold = max(self.known.min_cells[each] for each in sites)
            factor = np.exp(generator(shared.hex(), repr(cell)).uniform(-_BLINDING, _BLINDING))
            count = count_patients(rows.cohort.patient[rows_in(cell, rows.cohort, plan)])
            excess = count - (threshold - 0.5) / len(sites)
            yield self.excess(Estimated(np.array(factor * excess), rows.cohort.patient), cell)


@declare
@dataclass(frozen=True)
class CountEventsByTime(Step):
    """Each of the outcome `sources` counts its events so far at each point of the grid, with
    noise. The points of curves are chosen from the total."""

    sources: tuple[str, ...]

    def _shape(self, setup: Setup, site: SiteName) -> dict[None, Shape]:
        """Return the shape: sites alone and in a pool, kinds of event, arms and intervals."""
        shape = (2, 1 + setup.chain.competing, 2, setup.intervals)
        return {None: shape} if site in self.sources else {}

    def _sources(self, key: None) -> tuple[str, ...]:
        return self.sources

    events = Summed(
        "counts of events, with noise",
        parts=_shape,
        form=Estimated,
        among=_sources,
        outcomes=(),
        bounded=True,
    )

    def at_site(
        self,
        cohort: Cohort,
        eligibility: Eligibility,
        setup: Setup,
        policy: Policy,
        site: SiteName,
        blur: Blur,
    ) -> Sending:
        if site not in self.sources:
            return
        counts = np.zeros(self._shape(setup, site)[None])
        if not eligibility.bar_from_pool(setup.outcome_stage):
            own = counts[int(eligibility.expects_a_pool())]
            for link in (setup.chain[stage] for stage in setup.chain.followup_stages):
                is_inside = (cohort.last > link.start) & (
                    cohort.last <= (link.stop or setup.intervals)
                )
                rows = np.flatnonzero(cohort.ended & is_inside & (cohort.observed >= link.depth))
                np.add.at(own, (1 - cohort.event[rows], cohort.arm[rows], cohort.last[rows] - 1), 1)
        draw = partial(blur.count_noise, counts.shape, policy.min_cell)
        # Noise at each point alone would average out over the grid, against the table's counts. So
        # every `min_cell` events also bring noise of their own, which lasts.
        counts += np.sqrt(counts / policy.min_cell) * draw(1, ("events", str(setup.grid)))
        at_points = draw(len(self.sources), ("events so far", str(setup.grid)))
        yield self.events(Estimated(counts.cumsum(axis=-1) + at_points, cohort.patient))
