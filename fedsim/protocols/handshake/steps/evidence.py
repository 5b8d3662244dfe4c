"""A source's part in what the sources have in common: their models' terms, and their mediators."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Cohort, history, root_weighted, weighted
from estimators.estimand.nuisance import Nuisance
from estimators.learners.base import regression_set, thin_lines
from estimators.learners.consensus import TermEvidence, offered_terms
from estimators.models.basis import design
from estimators.nuisances.members import block_with_history
from estimators.nuisances.strata import columns_with_arm
from estimators.variance.covariance import pack
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, Gram
from fedsim.kernel.policy import Policy
from fedsim.kernel.site.blurring import Blur
from fedsim.kernel.steps import Gathered, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.at_site.fitting import LocalFitter
from fedsim.protocols.handshake.steps.eligibility import Eligibility
from fedsim.protocols.rests_on import of_model


def _asked_of(step: "SumEvidence", nuisance: Nuisance, setup: Setup) -> list[str]:
    suppliers = (setup.suppliers[stage] for stage in setup.with_consensus[nuisance])
    return sorted({site for supplier in suppliers for site in step.sources[supplier]})


def _mixing(
    evidence: TermEvidence, nuisance: Nuisance, cohort: Cohort, setup: Setup, blur: Blur
) -> FloatArray:
    """The blur of the offered terms, whose intercept is profiled out."""
    rows = cohort.where(cohort.observed >= nuisance.blocks_used)
    x = np.vstack([nuisance.features(rows.x, setup.columns), rows.arm])
    matrix = design([(), *offered_terms(evidence.columns)], x)
    matrix[1:][evidence.information.diagonal() == 0] = 0.0
    return blur.mixing(matrix, rows.marks, ("evidence", nuisance.label))[1:, 1:]


@declare
@dataclass(frozen=True, eq=False)
class SumEvidence(Step):
    """Give your evidence on each model that other `sources` fit too. Those are by supplier."""

    sources: dict[str, tuple[str, ...]]

    def _vectors(self, setup: Setup, site: SiteName) -> dict[Nuisance, Shape]:
        asked = {each: _asked_of(self, each, setup) for each in setup.with_consensus}
        return {
            nuisance: (len(offered_terms(columns_with_arm(nuisance, setup.columns))),)
            for nuisance, sites in asked.items()
            if site in sites and len(sites) > 1
        }

    def _triangles(self, setup: Setup, site: SiteName) -> dict[Nuisance, Shape]:
        return {key: (n * (n + 1) // 2,) for key, (n,) in self._vectors(setup, site).items()}

    scores = Summed(
        "gradients",
        parts=_vectors,
        form=Estimated,
        among=_asked_of,
        dispensable=True,
        outcomes=of_model,
        bounded=True,
    )
    information = Summed(
        "Hessians",
        parts=_triangles,
        form=Estimated,
        among=_asked_of,
        dispensable=True,
        outcomes=of_model,
        bounded=True,
    )

    def at_site(
        self,
        fitter: LocalFitter,
        eligibility: Eligibility,
        cohort: Cohort,
        setup: Setup,
        site: SiteName,
        blur: Blur,
    ) -> Sending:
        for nuisance in self._vectors(setup, site):
            stages = setup.with_consensus[nuisance]
            own = (stage for stage in stages if site in self.sources[setup.suppliers[stage]])
            can_serve = not all(map(eligibility.bar_from_pool, own))
            if can_serve and (found := fitter.evidence(nuisance)):
                evidence, patients = found
                evidence = evidence.mixed(_mixing(evidence, nuisance, cohort, setup, blur))
                yield self.scores(Estimated(evidence.score, patients), nuisance)
                yield self.information(Estimated(pack(evidence.information), patients), nuisance)


@declare
@dataclass(frozen=True)
class SumMediatorMoments(Step):
    """As one of some outcome `sources`, give the moments of each block of mediators with its
    history, in case you come to serve in a pool."""

    sources: tuple[str, ...]

    def _vectors(self, setup: Setup, site: SiteName) -> dict[int, Shape]:
        depths = (setup.chain[stage].observed for stage in setup.chain.mediator_stages)
        own = depths if site in self.sources else ()
        return {depth: (len(history(setup.columns, depth)) + 1,) for depth in own}

    def _squares(self, setup: Setup, site: SiteName) -> dict[int, Shape]:
        return {depth: shape * 2 for depth, shape in self._vectors(setup, site).items()}

    def _sources(self, depth: int) -> tuple[str, ...]:
        return self.sources

    totals = Gathered(
        "means", parts=_vectors, form=Estimated, outcomes=(), rounded="absolute", counted="roughly"
    )
    within = Summed(
        "regression moments",
        parts=_squares,
        form=Gram,
        thin_entries=True,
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
        """A column that sets a few patients apart counts as constant."""
        for depth in self._vectors(setup, site):
            if eligibility.bar_from_pool(setup.outcome_stage):
                return
            rows = cohort.where(cohort.observed >= depth)
            lines = block_with_history(rows, setup.columns, depth)
            training = regression_set(rows, setup.columns, depth, policy.min_cell)
            for place in np.flatnonzero(thin_lines(training, lines, policy.min_cell)):
                lines[place] = np.median(lines[place])
            weights = weighted(np.ones(len(rows)), rows.weights(depth))
            weights = weights / weights.mean()
            means = lines @ weights / len(rows)
            yield self.totals(Estimated(means * training.patients, rows.patient), depth)
            centred = root_weighted(
                np.vstack([np.ones(len(rows)), lines - means[:, None]]), weights
            )
            centred = blur.mixed(centred, rows.marks, ("mediators", depth))[1:]
            yield self.within(Gram(centred, rows.patient), depth)
