"""The arms that a site leaves out of a model, since only a few patients have its rarer outcome.

A fit on a few censorings, or on a few patients who lack a measurement, would give those patients'
rows. So the site uses its own rates in that arm, without covariates, and those never leave it.
"""

from collections.abc import Collection

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Cohort, count_patients, weighted
from estimators.estimand.nuisance import Nuisance
from estimators.nuisances.risk_sets import risk_sets
from fedsim.disclosure.counts import is_small
from fedsim.disclosure.outcomes import CENSORING, OutcomeCell, OutcomeCounts
from fedsim.intake.instructions import Reading
from fedsim.intake.setup import Setup
from fedsim.kernel.policy import Policy
from fedsim.kernel.supplies import SiteName, provider
from fedsim.protocols.rests_on import WITHOUT_RARE_OUTCOME

OwnRates = dict[tuple[Nuisance, int], FloatArray]
"""A site's own rates give the probability of an outcome in each interval, by model and arm."""


@provider
class SimplifiedModels:
    """A site's `own_rates`, which it uses wherever it is not in a pool that has enough."""

    def __init__(
        self,
        site: SiteName,
        cohort: Cohort,
        reading: Reading,
        setup: Setup,
        policy: Policy,
        known: OutcomeCounts,
    ) -> None:
        self._site = site
        self._setup = setup
        self._known = known
        self.own_rates: OwnRates = {}
        extents = {
            nuisance: spec.extent(nuisance, setup.intervals)
            for spec in (() if reading.paper_preset else setup.specs)
            for nuisance, _ in spec.needs
            if nuisance.kind in WITHOUT_RARE_OUTCOME
        }
        for nuisance, (_, intervals) in extents.items():
            at_risk, outcome = risk_sets(nuisance, cohort, setup.columns, intervals)
            is_rarer = (at_risk & (outcome != WITHOUT_RARE_OUTCOME[nuisance.kind])).any(axis=0)
            for arm in (0, 1):
                in_arm = cohort.arm == arm
                if is_small(count_patients(cohort.patient[is_rarer & in_arm]), policy.min_cell):
                    weights = weighted(
                        1.0 * (at_risk & in_arm), cohort.weights(nuisance.blocks_used)
                    )
                    totals = np.maximum(weights.sum(axis=1), 1e-300)
                    self.own_rates[nuisance, arm] = np.vecdot(weights, outcome) / totals

    def in_pool(self, sites: Collection[str]) -> OwnRates:
        """Return the own rates that remain where some outcome sources share their censoring."""
        known = self._known
        chain = self._setup.chain
        hidden = {
            (chain[stage].model("censoring"), arm)
            for stage in (chain.followup_stages if self._site in known.pooled else ())
            for arm in (0, 1)
            if self._site in known.sites_with_few(cell := OutcomeCell(CENSORING, arm, stage))
            and known.has_enough(cell, known.pooled)
            and known.has_enough(cell, sites)
        }
        return {key: rates for key, rates in self.own_rates.items() if key not in hidden}
