"""A source's sums for the two paths. `estimators.inference.paths` has the formulas."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.cohort import Cohort, history, weighted
from estimators.estimand.layout import Layout
from estimators.estimand.nuisance import PROPENSITY, Nuisance
from estimators.inference.paths import Residuals, ScoreSums, hazard_score, treatment_scores
from estimators.learners.base import ROWS_PER_PARAMETER
from estimators.models.basis import with_role
from estimators.nuisances.cache import Cache
from estimators.nuisances.fitted import FittedModels, NuisanceKey
from estimators.nuisances.prediction import Predictor
from estimators.nuisances.risk_sets import risk_sets
from estimators.sensitivity.bound import supplying
from fedsim.disclosure.dominance import top_coded
from fedsim.disclosure.outcomes import ENDPOINTS
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, Total
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SharedState, SiteName, provider
from fedsim.protocols.at_site.among import outcome_sources

_WORDS = "sums for the test of the two paths"


def mediator_places(layout: Layout) -> list[int]:
    return with_role(layout.columns, "mediator")


def _stage_of(layout: Layout, place: int) -> int:
    """The stage that supplies a mediator's column."""
    depth = layout.columns[place].depth
    return next(x for x in layout.chain.mediator_stages if layout.chain[x].observed == depth)


class _OfTreatment(NamedTuple):
    scores: FloatArray
    spread: FloatArray
    patients: IntArray


@provider
class PathRows:
    def __init__(
        self,
        site: SiteName,
        cohort: Cohort,
        setup: Setup,
        layout: Layout,
        state: SharedState,
        policy: Policy,
    ) -> None:
        spec = supplying(setup.specs)
        assert spec is not None
        self.patients = cohort.patient
        self._spec = spec
        self._site = site
        self._cohort = cohort
        self._layout = layout
        self._fitted = FittedModels(state)
        self._min_cell = policy.min_cell

    def of_treatment(self, place: int) -> _OfTreatment:
        """Given the history before its visit's first mediator, so it may act through the others."""
        chain = self._layout.chain
        stage = _stage_of(self._layout, place)
        depth = chain[stage].observed
        first = next(x for x in chain.mediator_stages if chain[x].visit == chain[stage].visit)
        rows = self._cohort.where(self._cohort.observed >= depth)
        weights = weighted(np.ones(len(rows)), rows.weights(depth))
        before = self._design(rows, range(len(history(self._layout.columns, chain[first].depth))))
        mediator = rows.x[[place]]
        surprise = rows.arm - self._propensity(rows, stage)
        (scores,) = treatment_scores(mediator, surprise, before, weights) * (np.ptp(rows.arm) > 0)
        (residuals,), leverage = Residuals.of(mediator, np.vstack([before, rows.arm]), weights)
        squares = residuals**2 / (1.0 - leverage)
        spread = np.zeros((2, 3, len(rows)))
        for arm in np.unique(rows.arm):
            own = rows.arm == arm
            # Scaled to the whole arm, so that they do not count those who lack the mediator.
            counted = weights[own] * np.sum(self._cohort.arm == arm) / weights[own].sum()
            powers = top_coded(squares[own], self._min_cell) ** np.arange(3)[:, None]
            spread[arm][:, own] = counted * powers
        return _OfTreatment(scores, spread, rows.patient)

    def of_hazards(self, place: int, arm: int) -> list[ScoreSums]:
        """For each kind of event, in the follow-up just after the mediator's visit."""
        layout = self._layout
        stage = next(x for x in layout.chain.followup_stages if x > _stage_of(layout, place))
        link = layout.chain[stage]
        cohort = self._cohort
        rows = cohort.where((cohort.arm == arm) & (cohort.observed >= link.depth))
        hazards = [need.nuisance for need in self._spec.hazards if need.stage == stage]
        if len(rows) < max(self._min_cell, ROWS_PER_PARAMETER):
            return [ScoreSums(0.0, 0.0)] * len(hazards)
        used = hazards[0].columns(layout.columns)
        others = [j for j, column in enumerate(layout.columns) if column in used and j != place]
        matrix = self._design(rows, others)
        _, intervals = self._spec.extent(hazards[0], layout.horizons[-1])

        def hazard_at(nuisance: Nuisance, values: FloatArray) -> FloatArray:
            x = rows.x.copy()
            x[place] = values
            return self._probability(replace(rows, x=x), nuisance, stage, arm)

        return [
            hazard_score(
                rows.x[place],
                matrix,
                partial(hazard_at, nuisance),
                risk_sets(nuisance, rows, layout.columns, intervals),
                rows.weights(link.depth),
            )
            for nuisance in hazards
        ]

    def _design(self, rows: Cohort, places: Iterable[int]) -> FloatArray:
        """The intercept, and as many of some columns as the rows can carry."""
        matrix = np.vstack([np.ones(len(rows)), rows.x[list(places)]])
        return matrix[: max(len(rows) // ROWS_PER_PARAMETER, 1)]

    def _propensity(self, rows: Cohort, stage: int) -> FloatArray | float:
        """π, where this site has one for that stage's unit."""
        unit = self._layout.units_of(self._site)[stage]
        if not self._fitted.has(NuisanceKey(self._spec.fits, PROPENSITY, unit.name)):
            return 0.0
        return self._probability(rows, PROPENSITY, stage, arm=0)[0]

    def _probability(self, rows: Cohort, nuisance: Nuisance, stage: int, arm: int) -> FloatArray:
        predictor = Predictor(
            self._layout, self._spec, self._fitted, rows, self._min_cell, Cache(0), None, self._site
        )
        return predictor.probability(nuisance, self._layout.units_of(self._site)[stage], arm)


@declare
@dataclass(frozen=True)
class SumPaths(Step):
    """For each mediator's column, give the score of the treatment's effect on it, and in each of
    some `arms` that of its effect on the hazard. Both have their variance."""

    arms: tuple[int, ...]

    def _supplied(self, layout: Layout, site: SiteName) -> dict[int, Shape]:
        own = layout.units_of(site)
        return {x: (2,) for x in mediator_places(layout) if _stage_of(layout, x) in own}

    def _continuous(self, layout: Layout, site: SiteName) -> dict[int, Shape]:
        return {x: (2, 3) for x in self._supplied(layout, site) if layout.columns[x].continuous}

    def _followed(self, layout: Layout, site: SiteName) -> dict[int, Shape]:
        if layout.outcome_stage not in layout.units_of(site):
            return {}
        return dict.fromkeys(
            self.arms, (len(mediator_places(layout)), 1 + layout.chain.competing, 2)
        )

    def _suppliers(self, place: int, layout: Layout) -> list[str]:
        return layout.sites_at(_stage_of(layout, place))

    to_mediator = Summed(_WORDS, parts=_supplied, form=Estimated, among=_suppliers, outcomes=())
    to_outcome = Summed(
        _WORDS, parts=_followed, form=Estimated, among=outcome_sources, outcomes=ENDPOINTS
    )
    spread = Summed(_WORDS, parts=_continuous, thin_entries=True, among=_suppliers, outcomes=())
    """Each arm gives its patients, and the sums of their residuals' second and fourth powers,
    which are top-coded."""

    def at_site(self, rows: PathRows, layout: Layout, site: SiteName) -> Sending:
        for place in self._supplied(layout, site):
            scores, spread, patients = rows.of_treatment(place)
            yield self.to_mediator(Estimated(scores, patients), place)
            if layout.columns[place].continuous:
                yield self.spread(Total(spread, patients), place)
        for arm in self._followed(layout, site):
            sums = np.array([rows.of_hazards(place, arm) for place in mediator_places(layout)])
            yield self.to_outcome(Estimated(sums, rows.patients), arm)
