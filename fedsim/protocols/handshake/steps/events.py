"""The outcome sources' events over time, by which the anchors of curves are placed."""

from dataclasses import dataclass

import numpy as np

from estimators.cohort import Cohort
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated
from fedsim.kernel.steps import Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.handshake.steps.eligibility import Eligibility


@declare
@dataclass(frozen=True)
class CountEventsByTime(Step):
    """As one of some outcome `sources`, count the events that would enter the analysis."""

    sources: tuple[str, ...]

    def _shape(self, setup: Setup, site: SiteName) -> dict[None, Shape]:
        """By kind of event, arm and interval."""
        shape = (1 + setup.chain.competing, 2, setup.intervals)
        return {None: shape} if site in self.sources else {}

    def _sources(self, key: None) -> tuple[str, ...]:
        return self.sources

    events = Summed("counts of events", parts=_shape, form=Estimated, among=_sources, bounded=True)

    def at_site(
        self, cohort: Cohort, eligibility: Eligibility, setup: Setup, site: SiteName
    ) -> Sending:
        if site not in self.sources or eligibility.bar_from_pool(setup.outcome_stage):
            return
        counts = np.zeros(self._shape(setup, site)[None])
        for link in (setup.chain[stage] for stage in setup.chain.followup_stages):
            is_inside = (cohort.last > link.start) & (cohort.last <= (link.stop or setup.intervals))
            rows = np.flatnonzero(cohort.ended & is_inside & (cohort.observed >= link.depth))
            kinds = 1 - cohort.event[rows]
            np.add.at(counts, (kinds, cohort.arm[rows], cohort.last[rows] - 1), 1.0)
        yield self.events(Estimated(counts, cohort.patient))
