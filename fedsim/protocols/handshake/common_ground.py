"""What the sources have in common, as learnt in the second round."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from estimators.arrays import FloatArray
from estimators.estimand.nuisance import Nuisance
from estimators.estimand.pool_law import PoolLaw
from estimators.learners.consensus import NO_CONSENSUS, Consensus
from estimators.nuisances.members import SiteMoments, pool_law
from fedsim.disclosure.outcomes import OutcomeCounts
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare


@declare
@dataclass(frozen=True, eq=False)
class AgreedTerms:
    """For each model that several sites fit. A site that is alone in fitting one goes by its own
    evidence, which it need not send."""

    by_model: dict[Nuisance, Consensus] = field(default_factory=dict)

    def of(self, nuisance: Nuisance) -> Consensus:
        return self.by_model.get(nuisance, NO_CONSENSUS)


@declare
@dataclass(frozen=True, eq=False)
class MediatorMoments:
    """Of a block with its history, among outcome sources: the covariance `within` sites, and by
    site the patients and their rounded totals."""

    within: FloatArray
    patients: dict[str, int]
    totals: dict[str, FloatArray]


@declare
@dataclass(frozen=True, eq=False)
class CommonGround:
    terms: AgreedTerms = field(default_factory=AgreedTerms)
    moments: dict[int, MediatorMoments] = field(default_factory=dict)  # by the block's depth
    events: FloatArray | None = None  # the total of `CountEventsByTime`, where curves need it
    outcomes: OutcomeCounts = field(default_factory=OutcomeCounts)

    def pool_laws(self, setup: Setup, sites: Sequence[str]) -> tuple[PoolLaw, ...]:
        """For a pool of some outcome sources."""
        laws = []
        for depth, moments in sorted(self.moments.items()):
            members = [
                SiteMoments(patients, moments.totals[site] / patients)
                for site, patients in moments.patients.items()
                if site in sites
            ]
            if len(members) < 2:
                return ()
            laws.append(pool_law(setup.columns, depth, moments.within, members))
        return tuple(laws)
