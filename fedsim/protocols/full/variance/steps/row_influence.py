"""Each of a site's rows' influence on the estimates, and its scores in models that span sites."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.cohort import Cohort
from estimators.estimand.layout import Layout, UnitSelection
from estimators.methods.base import Centring, Estimator
from estimators.methods.reach import own_pairs
from estimators.methods.specification import Specification
from estimators.models.linear import Linear
from estimators.nuisances.fitted import FittedModels, NuisanceKey
from estimators.variance.sandwich import parameter_count
from fedsim.kernel.supplies import SharedState, SiteName, transient_provider
from fedsim.protocols.at_site.groups import Evaluations
from fedsim.protocols.full.estimates.steps.slopes import SlopeKey
from fedsim.protocols.full.shared_models.common import CommonModels
from fedsim.protocols.full.variance.steps.scores import ModelScores

Centrings = Mapping[tuple[int, int], Centring]
"""By stage and by one of the site's own stages: that stage's, for the pairs of its unit there."""


class RowTerms(NamedTuple):
    """Both are (terms, rows). `common` has the influence on the means, and then the scores."""

    pairs: FloatArray
    common: FloatArray
    patient: IntArray


@transient_provider
@dataclass
class Influences:
    site: SiteName
    cohort: Cohort
    layout: Layout
    evaluations: Evaluations
    scores: ModelScores
    shared: CommonModels
    state: SharedState

    def of_target(
        self, spec: Specification, estimator: Estimator, centring: Centring
    ) -> Iterator[RowTerms]:
        """A few rows at a time, since they bear on every pair."""
        layout = self.layout
        means = len(self.layout.mean_positions)
        scores = self._common_scores(spec, estimator)
        direct = estimator.target_has_influence(spec)
        for chunk, of_estimands in self.evaluations.of_target(spec):
            terms = np.zeros((layout.size if direct else means, len(chunk.rows)))
            if direct:
                for evaluation in of_estimands:
                    centre = centring.centre[evaluation.index][..., None]
                    influence = (estimator.target_term(evaluation) - centre) / centring.scale
                    positions = layout.positions(evaluation.index, layout.every_unit)
                    terms[positions] = layout.reported(influence, layout.every_unit)
            common = np.vstack([terms[-means:], scores[:, chunk.places]])
            yield RowTerms(terms[:-means], common, chunk.rows.patient)
        outside = np.delete(np.arange(len(self.cohort)), self.evaluations.target(spec).places)
        if len(outside) and len(scores):  # they bear on a subgroup through the models alone
            terms = np.zeros((layout.size if direct else means, len(outside)))
            common = np.vstack([terms[-means:], scores[:, outside]])
            yield RowTerms(terms[:-means], common, self.cohort.patient[outside])

    def of_source(
        self, spec: Specification, estimator: Estimator, centrings: Centrings
    ) -> tuple[RowTerms, FloatArray]:
        """The rows' terms, and their ∂θ/∂β (own pairs and then means, common parameters)."""
        layout = self.layout
        columns = self.shared.columns(spec, estimator)
        positions = np.append(own_pairs(layout, spec, estimator, self.site), layout.mean_positions)
        terms = np.zeros((len(positions), len(self.cohort)))
        slopes = np.zeros((len(positions), self.shared.width(spec, estimator)))

        def lines(index: int, selection: UnitSelection) -> IntArray:
            return np.searchsorted(positions, layout.positions(index, selection))

        for stage in layout.units_of(self.site).keys() & estimator.weighted_stages(spec):
            centring = centrings[stage, stage]
            for group, evaluation in self.evaluations.of_stage(
                spec, stage, estimator.implies_weights
            ):
                index = evaluation.index
                own = evaluation.selection
                weight = estimator.weight(evaluation, stage) / centring.scale[index][..., None]
                residual = estimator.residual(evaluation, stage)
                influence = weight * (residual - centring.centre[index][..., None])
                for line, values in zip(
                    lines(index, own), layout.reported(influence, own), strict=True
                ):
                    terms[line][group.places] += values
                totals: dict[NuisanceKey, FloatArray] = {}
                if columns:
                    for slope in estimator.slopes(evaluation, stage, weight, influence):
                        if slope.model in columns:
                            if slope.model not in totals:
                                totals[slope.model] = self._zero_slopes(slope.model, stage)
                            totals[slope.model][slope.at] += slope.values @ slope.terms.T
                for model, total in totals.items():
                    flat = total.reshape(*evaluation.shape, len(layout.horizons), -1)
                    slopes[lines(index, own), columns[model]] += layout.reported(flat, own)
        for (model, own_stage), total in self._own_slopes(spec, estimator, centrings).items():
            own = layout.select(own_stage, layout.units_of(self.site)[own_stage])
            scores = self.scores.of(model)
            for index, values in enumerate(total):
                slope_of = layout.reported(values, own)
                on_own = slope_of[:, scores.is_own]
                terms[lines(index, own)] += on_own @ scores.inverse @ scores.own
                if not scores.is_own.all():
                    borrowed = columns[NuisanceKey(model.spec, model.nuisance)]
                    slopes[lines(index, own), borrowed] += (
                        slope_of[:, ~scores.is_own] - on_own @ scores.coupling
                    )
        means = len(layout.mean_positions)
        common = np.vstack([terms[-means:], self._common_scores(spec, estimator)])
        return RowTerms(terms[:-means], common, self.cohort.patient), slopes

    def own_key(self, common: NuisanceKey) -> NuisanceKey:
        """The name of this site's model, where it shares in some common parameters."""
        borrowed = common.unit is None and not common.nuisance.is_membership
        return NuisanceKey(common.spec, common.nuisance, self.site) if borrowed else common

    def _common_scores(self, spec: Specification, estimator: Estimator) -> FloatArray:
        """Zero for a model that the site had no part in."""
        scores = np.zeros((self.shared.width(spec, estimator), len(self.cohort)))
        for key, place in self.shared.columns(spec, estimator).items():
            if self.site in self.shared.parameters[key].sites:
                scores[place] = self.scores.of(self.own_key(key)).common
        return scores

    def _zero_slopes(self, key: NuisanceKey, stage: int) -> FloatArray:
        model = FittedModels(self.state).parametric(key)
        shape = model.coefficients.shape if isinstance(model, Linear) else (parameter_count(model),)
        return np.zeros((*self.layout.shape_at(stage), len(self.layout.horizons), *shape))

    def _own_slopes(
        self, spec: Specification, estimator: Estimator, centrings: Centrings
    ) -> dict[tuple[NuisanceKey, int], FloatArray]:
        """∂θ/∂β (estimands, units…, horizons, parameters) for each own model, at each own stage."""
        layout = self.layout
        totals = dict[tuple[NuisanceKey, int], FloatArray]()
        for key, (sums, *of_weights) in self._relayed:
            if (key.estimator, key.spec) != (estimator.name, spec.number):
                continue
            centring = centrings[key.stage, key.model_stage]
            sender = layout.select(key.stage, layout.units_of(key.site)[key.stage])
            same_axis = layout.axes[key.stage] == layout.axes[key.model_stage]
            at = (slice(None), *(layout.every_unit if same_axis else sender))
            if (key.model, key.model_stage) not in totals:
                totals[key.model, key.model_stage] = np.zeros(
                    (*centring.centre.shape, sums.shape[-1])
                )
            centred = sums - centring.centre[at][..., None] * of_weights[0] if of_weights else sums
            totals[key.model, key.model_stage][at] += centred / centring.scale[at][..., None]
        return totals

    @cached_property
    def _relayed(self) -> list[tuple[SlopeKey, FloatArray]]:
        return [(key, value) for key, value in self.state.items() if isinstance(key, SlopeKey)]
