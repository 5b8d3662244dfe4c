"""An outcome source's unadjusted risks: exactly, and as the analysis sees them."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from estimators.cohort import TIME_TOLERANCE, Cohort, weighted
from estimators.inference.crude import CrudeRisk, Stretch, crude_risk
from fedsim.intake.cohort.completion import with_missed_weighed_by_history
from fedsim.intake.cohort.picking import Picker
from fedsim.intake.instructions import Reading
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, Flags
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Gathered, Sending, Shape, Step, Summed
from fedsim.protocols.at_site.among import outcome_sources

_WORDS = "unadjusted risks"
_MOST_TIMES = 4
_UNLIKELY = 3.0  # standard errors. It only says where to look, once the mean is known to be off


class Version(IntEnum):
    """Each but the first differs from the one before it in one respect."""

    EXACT = 0  # all rows, with their own times
    ON_GRID = 1
    AS_WEIGHTED = 2  # at each stage, the rows that have every measurement so far


def compared_horizons(setup: Setup) -> list[int]:
    """In intervals. They crowd towards the start, where a late measurement shows most."""
    last = len(setup.horizons)
    places = {round(last ** (step / (_MOST_TIMES - 1))) for step in range(_MOST_TIMES)}
    return [setup.horizons[place - 1] for place in sorted(places)]


@declare
@dataclass(frozen=True)
class SumCrudeRisks(Step):
    """Give your share of each risk, and of the variances that tell the versions apart.

    `shares` has the site's weight in each arm.
    """

    shares: tuple[float, ...]

    def _risks(self, setup: Setup) -> dict[None, Shape]:
        """By arm, version, time and kind of event."""
        return {None: (2, len(Version), len(compared_horizons(setup)), 1 + setup.chain.competing)}

    risks = Summed(_WORDS, parts=_risks, form=Estimated, among=outcome_sources)
    variances = Summed(_WORDS, parts=_risks, form=Estimated, among=outcome_sources)
    """Of the exact risk, and for each other version of its difference from the one before."""
    stands_out = Gathered[None]("tests of fit", (len(Version) - 1,), form=Flags)

    def at_site(
        self, cohort: Cohort, picker: Picker, reading: Reading, setup: Setup, policy: Policy
    ) -> Sending:
        if not setup.weighs_missed:
            cohort = with_missed_weighed_by_history(cohort, picker, reading, setup, policy.min_cell)
        risks, variances = np.zeros((2, *self._risks(setup)[None]))
        for arm in np.unique(cohort.arm):
            versions = _versions(cohort.where(cohort.arm == arm), setup)
            risks[arm] = [each.value for each in versions]
            changes = np.diff([each.influence for each in versions], axis=0, prepend=0.0)
            variances[arm] = np.vecdot(changes, changes)
        is_off = np.abs(np.diff(risks, axis=1)) > _UNLIKELY * np.sqrt(variances[:, 1:]) + 1e-9
        yield self.stands_out(Flags(is_off.any(axis=(0, 2, 3))))
        shares = np.array(self.shares)[:, None, None, None]
        yield self.risks(Estimated(shares * risks, cohort.patient))
        yield self.variances(Estimated(shares**2 * variances, cohort.patient))


def _versions(rows: Cohort, setup: Setup) -> list[CrudeRisk]:
    assert rows.ending is not None
    time, how = rows.ending
    kinds = 1 + setup.chain.competing
    everyone = weighted(np.ones(len(rows)), rows.sampling)
    intervals = np.array(compared_horizons(setup))
    times = np.array(setup.grid)[intervals - 1] + TIME_TOLERANCE * setup.grid[-1]
    stages = []
    for link in (setup.chain[stage] for stage in setup.chain.followup_stages):
        weights = weighted(1.0 * (rows.observed >= link.depth), rows.weights(link.depth))
        stages.append(Stretch(link.start, link.stop or setup.intervals, weights))
    on_grid = (1.0 * rows.last, 1.0 * rows.how_ended, kinds)
    exact = crude_risk(time, how, kinds, [Stretch(-np.inf, np.inf, everyone)], times)
    rounded = crude_risk(*on_grid, [Stretch(0, np.inf, everyone)], 1.0 * intervals)
    is_whole = len(stages) == 1 and np.array_equal(stages[0].weights, everyone)
    return [exact, rounded, rounded if is_whole else crude_risk(*on_grid, stages, 1.0 * intervals)]
