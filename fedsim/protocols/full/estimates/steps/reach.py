"""The sums that show how far the outcome weights fall short of the mediator sources' patients.

`estimators.variance.extrapolation` has the formulas.
"""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.layout import Layout, Unit
from estimators.formulas.evaluation import Evaluation
from estimators.methods.specification import Specification
from estimators.variance.extrapolation import (
    Reach,
    extrapolating_weight,
    mediator_design,
    mediator_terms,
    over_mediator_sources,
    reach_by_row,
    slope_and_variance,
)
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Products
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.site.blurring import Blur
from fedsim.kernel.steps import Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.at_site.among import own_outcome_unit
from fedsim.protocols.at_site.groups import Evaluations

_WORDS = "weighted moments of the mediators"


def _specs(setup: Setup) -> list[Specification]:
    return [spec for spec in setup.specs if spec.allows_for_extrapolation]


@declare
@dataclass(frozen=True)
class SumReach(Step):
    """As a mediator source give Σ W and Σ W s ψ, by θ and outcome unit. In an outcome pool, give
    its `Reach` by θ; a site that serves alone keeps its own. Each is by specification."""

    def _wanted_shapes(self, setup: Setup, layout: Layout, site: SiteName) -> dict[int, Shape]:
        if layout.outcome_stage - 1 not in layout.units_of(site):
            return {}
        shape = (len(layout.estimands), layout.shape[-1], 1 + len(mediator_terms(layout)))
        return {spec.number: shape for spec in _specs(setup)}

    def _reached_shapes(self, setup: Setup, layout: Layout, site: SiteName) -> dict[int, Shape]:
        unit = layout.units_of(site).get(layout.outcome_stage)
        terms = len(mediator_terms(layout))
        shape = (len(layout.estimands), terms + 1, terms + 1)
        return {spec.number: shape for spec in _specs(setup) if unit and unit.is_pool}

    def _mediator_sources(self, key: int, layout: Layout) -> list[str]:
        return layout.sites_at(layout.outcome_stage - 1)

    wanted = Summed(
        _WORDS,
        parts=_wanted_shapes,
        form=Products,
        thin_entries=True,
        among=_mediator_sources,
        outcomes=(),
    )
    reached = Summed(
        _WORDS,
        parts=_reached_shapes,
        form=Products,
        thin_entries=True,
        among=own_outcome_unit,
        outcomes=(),
    )
    """Σ Ω and Σ Ω s ψ in its first line, and H below and to the right."""

    def at_site(
        self, evaluations: Evaluations, setup: Setup, layout: Layout, site: SiteName, blur: Blur
    ) -> Sending:
        for number in self._wanted_shapes(setup, layout, site):
            for _, on in evaluations.of_stage(setup.specs[number], layout.outcome_stage - 1):
                yield from self._as_mediator_source(on)
        for number in self._reached_shapes(setup, layout, site):
            for _, on in evaluations.of_stage(setup.specs[number], layout.outcome_stage):
                weight, moments, factor = reach_by_row(on)
                patient = on.rows.patient
                first_line = Products(np.vstack([weight, moments]), np.ones(len(patient)), patient)
                yield self.reached(first_line, number, at=(on.index, 0))
                factor = blur.mixed(factor, on.rows.marks, ("reach", on.arms[-1]), number)
                information = Products(factor, factor, patient)
                yield self.reached(information, number, at=np.s_[on.index, 1:, 1:])

    def _as_mediator_source(self, evaluation: Evaluation) -> Sending:
        number = evaluation.spec.number
        patient = evaluation.rows.patient
        weight = evaluation.summing_weight(evaluation.outcome_stage - 1)
        slope, _ = slope_and_variance(evaluation)
        matrix = mediator_design(evaluation)
        totals = Products(matrix[:1], over_mediator_sources(evaluation, weight), patient)
        yield self.wanted(totals, number, at=np.s_[evaluation.index, :, :1])
        moments = Products(matrix, over_mediator_sources(evaluation, weight * slope), patient)
        yield self.wanted(moments, number, at=np.s_[evaluation.index, :, 1:])


@declare
@dataclass(frozen=True, eq=False)
class Shortfall:
    """`wanted` is E[s ψ] as (θ, outcome units, terms). `reached` is a pool's, as it was summed."""

    wanted: FloatArray
    reached: FloatArray | None

    def for_unit(self, layout: Layout, unit: Unit) -> "Shortfall":
        own = layout.select(layout.outcome_stage, unit)[-1]
        return Shortfall(self.wanted[:, own], self.reached if unit.is_pool else None)

    def added_weight(self, evaluation: Evaluation) -> FloatArray:
        """For the rows of the one unit that it is for."""
        if self.reached is None:
            weight, moments, factor = reach_by_row(evaluation)
            reach = Reach(weight.sum(), moments.sum(axis=1), factor @ factor.T)
        else:
            sums = self.reached[evaluation.index]
            reach = Reach(sums[0, 0], sums[0, 1:], sums[1:, 1:])
        return extrapolating_weight(evaluation, self.wanted[evaluation.index, 0], reach)


def shortfalls(replies: Replies) -> dict[int, Shortfall]:
    """By specification."""
    found = {}
    for number in replies.keys(SumReach.wanted):
        sums = replies.sum(SumReach.wanted, number)
        has_pool = number in replies.keys(SumReach.reached)
        reached = replies.sum(SumReach.reached, number) if has_pool else None
        found[number] = Shortfall(sums[..., 1:] / sums[..., :1], reached)
    return found
