"""An outcome source's unadjusted risks: exactly, and as the analysis sees them."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from estimators.cohort import TIME_TOLERANCE, Cohort, count_patients, weighted
from estimators.estimand.layout import Layout
from estimators.inference.crude import CrudeRisk, Stretch, crude_risk
from fedsim.disclosure.counts import is_small
from fedsim.disclosure.outcomes import ENDPOINTS, OutcomeCounts
from fedsim.intake.cohort.completion import with_missed_weighed_by_history
from fedsim.intake.cohort.picking import Picker
from fedsim.intake.instructions import Reading
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, Flags
from fedsim.kernel.policy import Policy
from fedsim.kernel.site.blurring import Blur, count_deviation
from fedsim.kernel.steps import Gathered, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName, provider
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


@provider
@dataclass(frozen=True)
class CrudeNoise:
    """The noise of counts, for a site's crude risks wherever those would give a small cell.

    A crude risk is a count over a known size. Before the horizon that may be of a few events. At
    the horizon, the total less the other sites' tables would give a pooled site's small cell.
    """

    site: SiteName
    cohort: Cohort
    setup: Setup
    layout: Layout
    known: OutcomeCounts
    policy: Policy
    blur: Blur

    def add(self, risks: FloatArray, variances: FloatArray) -> None:
        """Add it in place. All versions get the same, so their differences have none."""
        _, _, times, kinds = risks.shape
        sources = self.layout.sites_at(self.layout.outcome_stage)
        for arm in np.unique(self.cohort.arm):
            patient = 1.0 / np.count_nonzero(self.cohort.arm == arm)
            risks[arm, :, :-1] += patient * self._draw((times - 1, kinds), sources, "earlier", arm)
            hiding = [
                x for x in sources if any(cell.arm == arm for cell in self.known.too_small([x]))
            ]
            if self.site in hiding:
                of_risk, of_variance = self._draw((2, kinds), hiding, "horizon", arm)
                risks[arm, :, -1] += patient * of_risk
                added = count_deviation(self.policy.min_cell) ** 2 / len(hiding)
                variances[arm, Version.EXACT, -1] += patient**2 * (added + of_variance)

    def _draw(self, shape: Shape, sites: list[str], when: str, arm: int) -> FloatArray:
        purpose = ("crude risks", when, arm, str(self.setup.grid))
        return self.blur.count_noise(shape, self.policy.min_cell, len(sites), purpose)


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

    risks = Summed(_WORDS, parts=_risks, form=Estimated, among=outcome_sources, outcomes=ENDPOINTS)
    variances = Summed(
        _WORDS, parts=_risks, form=Estimated, among=outcome_sources, outcomes=ENDPOINTS
    )
    """The variances are of the exact risk at the horizon, and of each later version's change."""
    stands_out = Gathered[None]("tests of fit", (len(Version) - 1,), form=Flags)

    def at_site(
        self,
        cohort: Cohort,
        picker: Picker,
        reading: Reading,
        setup: Setup,
        policy: Policy,
        noise: CrudeNoise,
    ) -> Sending:
        if not setup.weighs_missed:
            cohort = with_missed_weighed_by_history(cohort, picker, reading, setup, policy.min_cell)
        risks, variances = np.zeros((2, *self._risks(setup)[None]))
        for arm in np.unique(cohort.arm):
            versions = _versions(cohort.where(cohort.arm == arm), setup, policy.min_cell)
            risks[arm] = [each.value for each in versions]
            changes = np.diff([each.influence for each in versions], axis=0, prepend=0.0)
            variances[arm] = np.vecdot(changes, changes)
        is_off = np.abs(np.diff(risks, axis=1)) > _UNLIKELY * np.sqrt(variances[:, 1:]) + 1e-9
        yield self.stands_out(Flags(is_off.any(axis=(0, 2, 3))))
        variances[:, Version.EXACT, :-1] = 0.0
        if not reading.paper_preset:
            noise.add(risks, variances)
        shares = np.array(self.shares)[:, None, None, None]
        yield self.risks(Estimated(shares * risks, cohort.patient))
        yield self.variances(Estimated(shares**2 * variances, cohort.patient))


def _versions(rows: Cohort, setup: Setup, min_cell: int) -> list[CrudeRisk]:
    """Return an arm's risks by `Version`. If only a few lack a measurement, the last is the same as
    the one before, since their difference would give those patients' outcomes."""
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
    is_whole |= is_small(count_patients(rows.patient[_lacks_a_block(rows, setup)]), min_cell)
    return [exact, rounded, rounded if is_whole else crude_risk(*on_grid, stages, 1.0 * intervals)]


def _lacks_a_block(rows: Cohort, setup: Setup) -> BoolArray:
    """Say which rows some stage of follow-up leaves out, though they are at risk in it."""
    links = (setup.chain[stage] for stage in setup.chain.followup_stages)
    return np.any([(rows.observed < x.depth) & (rows.last > x.start) for x in links], axis=0)
