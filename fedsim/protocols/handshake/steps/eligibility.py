"""Why a source cannot serve at a stage. Each reason is a clause, and empty where it can."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Cohort, count_patients
from estimators.estimand.effects import OUTCOME
from estimators.learners.base import ROWS_PER_PARAMETER
from fedsim.disclosure.counts import is_small
from fedsim.disclosure.dominance import has_dominant_weight
from fedsim.disclosure.outcomes import OutcomeCounts
from fedsim.intake.checks.followup import ends_before
from fedsim.intake.cohort.encoding import Encoded
from fedsim.intake.instructions import FollowUpPlan, Reading
from fedsim.intake.records import Records
from fedsim.intake.setup import Coding, Setup
from fedsim.kernel.policy import Policy
from fedsim.kernel.supplies import SiteName, provider
from fedsim.protocols.at_site.groups import Groups

_FEW_FOR_WALD = 15
"""Events, or patients of an arm at a level: three times the usual rule of five for a normal
approximation, since the weights make each count for less."""


def followup_ends_early(records: Records, plan: FollowUpPlan) -> bool:
    """Say whether censoring leaves next to nobody of an arm by the horizon."""
    assert records.time is not None
    horizon = plan.grid[plan.intervals - 1]
    arms = (records.arm == arm for arm in (0, 1))
    return any(ends_before(records.time[x], records.ended[x], horizon) for x in arms)


def bar_by_followup(records: Records, cohort: Cohort, plan: FollowUpPlan, min_cell: int) -> bool:
    """Say whether a site's follow-up and blanks alone keep it from any pool of outcome sources."""
    analysed = cohort.observed >= plan.chain[-1].observed
    counts = np.array(
        [count_patients(cohort.patient[analysed & (cohort.arm == x)]) for x in (0, 1)]
    )
    return (
        not counts.any() or is_small(counts, min_cell).any() or followup_ends_early(records, plan)
    )


@provider
@dataclass(frozen=True)
class Eligibility:
    records: Records
    encoded: Encoded
    groups: Groups
    reading: Reading
    setup: Setup
    policy: Policy
    plan: FollowUpPlan
    site: SiteName
    known: OutcomeCounts

    def bar_from_pool(self, stage: int) -> str:
        reading = self.reading
        min_cell = self.policy.min_cell
        link = self.setup.chain[stage]
        if (link.is_followup or link.start) and self.records.event is None:
            return f"it has no outcome columns ('{reading.time[0]}' and '{reading.event}')"
        if self._is_outcome(stage) and self._ends_early:
            return self._horizon_unreached("next to nobody in an arm is followed that long")
        counts = [self.groups.at(stage, arm).patients for arm in (0, 1)]
        if not any(counts):
            mediator = next(coding.name for coding in self.setup.codings if coding.is_mediator)
            if self.setup.chain.has_visits:
                return f"none of its patients has every measurement up to visit {link.visit}"
            return f"none of its patients has the mediator '{mediator}' with all the others"
        if any(0 < count < min_cell for count in counts):
            return (
                f"an arm of '{reading.treatment}' has fewer than {min_cell} patients with mediators"
            )
        if self._is_outcome(stage) and self._too_few_for_variance(stage):
            return f"an arm of '{reading.treatment}' has fewer than {min_cell} patients at risk"
        if not reading.paper_preset and self._has_dominant_weight(stage):
            return (
                f"fewer than {min_cell} patients of an arm would stand for many who lack the "
                "mediator, as when few of those with the event have it"
            )
        for name in self.encoded.unknown_levels:
            return f"fewer than {min_cell} patients are at a level of the mediator '{name}'"
        for coding in self.setup.codings:
            if coding.is_mediator and not coding.columns:
                return f"the mediator '{coding.name}' has one level only"
        return ""

    def bar_alone(self, stage: int) -> str:
        if np.ptp(self.encoded.cohort.arm) == 0:
            return f"it has one arm only of '{self.reading.treatment}'"
        if reason := self.bar_from_pool(stage):
            return reason
        arms = [self.groups.at(stage, arm).rows for arm in (0, 1)]
        if not all(map(len, arms)):
            return f"it has mediators in one arm only of '{self.reading.treatment}'"
        for rows in arms:
            if reason := self._thin_mediator(rows, stage, self.policy.min_cell):
                return reason
        return self._thin_followup(arms) if self._is_outcome(stage) else ""

    def is_marginal(self, stage: int) -> bool:
        """Whether its smaller arm could by chance have too few events, or too few patients at a
        level of a mediator. It counts over both arms, so it knows nothing of the effect."""
        min_cell = self.policy.min_cell
        arms = [self.groups.at(stage, arm) for arm in (0, 1)]
        smaller = min(arm.patients for arm in arms) / max(sum(arm.patients for arm in arms), 1)
        events = sum(arm.rows.event.sum() for arm in arms) if self._is_outcome(stage) else np.inf
        safe = min_cell + 2 * np.sqrt(min_cell)
        return bool(smaller * self._rarest_level(stage) < safe or smaller * events < min_cell)

    def expects_a_pool(self) -> bool:
        """Say whether the site will join a pool of small outcome sources, as far as it can tell."""
        stages = self.setup.stages_of(OUTCOME)
        is_small = any(self.bar_alone(stage) or self.is_marginal(stage) for stage in stages)
        return self.site in self.known.pooled or (self.setup.pools_small_sites and is_small)

    def _has_dominant_weight(self, stage: int) -> bool:
        depth = self.setup.chain[stage].observed
        return any(
            has_dominant_weight(rows.stands_for[depth], self.policy.min_cell)
            for rows in (self.groups.at(stage, arm).rows for arm in (0, 1))
            if rows.stands_for is not None
        )

    def can_lead_pool(self, stage: int) -> bool:
        """Whether its rows alone would show every term that a pool's models cannot do without."""
        arms = [self.groups.at(stage, arm) for arm in (0, 1)]
        min_cell = self.policy.min_cell
        enough = ROWS_PER_PARAMETER * (len(self.setup.columns) + 2)
        followed = [(arm.rows.last >= self.setup.intervals).sum() >= min_cell for arm in arms]
        has_outcome = all(followed) and any(arm.rows.event.any() for arm in arms)
        shows = self._rarest_level(stage) >= min_cell and min(a.patients for a in arms) >= enough
        return bool(shows and (has_outcome or not self._is_outcome(stage)))

    def _rarest_level(self, stage: int) -> float:
        """Over both arms. A continuous mediator has two levels: its median, and all else."""
        x = np.hstack([self.groups.at(stage, arm).rows.x for arm in (0, 1)])
        return min((count for _, count in self._rarest_levels(x, stage)), default=np.inf)

    def _rarest_levels(self, x: FloatArray, stage: int) -> Iterator[tuple[Coding, float]]:
        end = 0
        for coding in self.setup.codings:
            start = end
            end = end + len(coding.columns)
            own = x[start:end]
            if not coding.is_mediator or coding.depth > self.setup.chain[stage].observed:
                continue
            if not own.size:
                yield coding, 0.0
            elif coding.levels is None:
                yield coding, (own != np.median(own)).sum()
            else:
                yield coding, min(own.shape[1] - own.sum(), own.sum(axis=1).min())

    def roughness(self, as_outcome: bool) -> list[str]:
        """Wald intervals are too narrow, too often, when they rest on a handful of patients."""
        found = []
        if as_outcome and self.encoded.cohort.event.sum() < _FEW_FOR_WALD:
            found.append(f"it has fewer than {_FEW_FOR_WALD} events")
        first = self.setup.chain.mediator_stages[0]
        found += [
            self._thin_mediator(self.groups.at(first, arm).rows, first, _FEW_FOR_WALD)
            for arm in (0, 1)
        ]
        rough = "its own intervals and the heterogeneity tests"
        rough = "the intervals" if self.reading.is_one_cohort else rough
        return [f"{text}, so {rough} are rough" for text in found if text]

    def _too_few_for_variance(self, stage: int) -> bool:
        """A predicted variance is a sum over those who are ever at risk, in each arm in use."""
        if not any(spec.predicted_variance for spec in self.setup.specs):
            return False
        link = self.setup.chain[stage]
        for arm in self.setup.arms_modelled(link.model("hazard")):
            rows = self.groups.at(stage, arm).rows
            if 0 < count_patients(rows.patient[rows.last > link.start]) < self.policy.min_cell:
                return True
        return False

    def _is_outcome(self, stage: int) -> bool:
        return stage == self.setup.outcome_stage

    def _horizon_unreached(self, how: str) -> str:
        return (
            f"the horizon {self._horizon:g} is beyond its follow-up in '{self.reading.time[-1]}': "
            f"{how}. Choose an earlier `followup.horizon`, or check that the grid and that column "
            "have one unit"
        )

    @property
    def _horizon(self) -> float:
        return self.setup.grid[self.setup.intervals - 1]

    @cached_property
    def _ends_early(self) -> bool:
        return followup_ends_early(self.records, self.plan)

    def _thin_followup(self, arms: list[Cohort]) -> str:
        min_cell = self.policy.min_cell
        if any((rows.last >= self.setup.intervals).sum() < min_cell for rows in arms):
            return self._horizon_unreached(
                f"fewer than {min_cell} patients of an arm reach the last interval"
            )
        if not any(rows.event.any() for rows in arms):
            return f"it has no events in '{self.reading.event}' by the horizon {self._horizon:g}"
        return ""

    def _thin_mediator(self, rows: Cohort, stage: int, fewest: int) -> str:
        for coding, count in self._rarest_levels(rows.x, stage):
            if count < fewest and coding.levels is None:
                return f"the mediator '{coding.name}' hardly varies in an arm"
            if count < fewest:
                return (
                    f"fewer than {fewest} patients of an arm are at a level of the mediator "
                    f"'{coding.name}'"
                )
        return ""
