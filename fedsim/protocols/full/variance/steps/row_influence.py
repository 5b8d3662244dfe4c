"""Each of a site's rows' influence on the estimates, and its scores in models that span sites."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.cohort import Cohort, weighted
from estimators.estimand.layout import Layout, UnitSelection
from estimators.estimand.subgroup_layout import reported_of
from estimators.methods.base import Centring, Estimator
from estimators.methods.reach import own_pairs
from estimators.methods.specification import Specification
from estimators.models.linear import Linear
from estimators.nuisances.fitted import FittedModels, NuisanceKey
from estimators.variance.missed import with_missed_blocks
from estimators.variance.sandwich import parameter_count
from fedsim.intake.cohort.encoding import Encoded
from fedsim.kernel.supplies import SharedState, SiteName, transient_provider
from fedsim.protocols.at_site.groups import Evaluations
from fedsim.protocols.full.estimates.steps.normalising import Normaliser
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


class TargetTerms(NamedTuple):
    """Of the rows at some `places` of a site's cohort. Both others are (terms, rows)."""

    pairs: FloatArray
    means: FloatArray
    places: IntArray


class _Sums:
    """`terms` has the rows' terms for the estimates at `positions`, and then their scores. Those
    that need a missed block are kept apart from those that do not."""

    def __init__(self, layout: Layout, positions: IntArray, parameters: int, site: Encoded) -> None:
        self.positions = positions
        self.slopes = np.zeros((len(positions), parameters))
        self.terms = {0: np.zeros((len(positions) + parameters, len(site.cohort)))}
        self.terms |= {block.depth: np.zeros_like(self.terms[0]) for block in site.missed}
        self.layout = layout

    def at(self, depth: int) -> FloatArray:
        return self.terms[max(each for each in self.terms if each <= depth)]

    def lines(self, estimand: int, selection: UnitSelection) -> IntArray:
        return np.searchsorted(self.positions, self.layout.positions(estimand, selection))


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
    encoded: Encoded
    normaliser: Normaliser

    def of_target(
        self, spec: Specification, estimator: Estimator, centring: Centring
    ) -> Iterator[TargetTerms]:
        """A few rows at a time, since they bear on every pair."""
        layout = reported_of(self.layout, spec.subgroup)
        means = len(layout.mean_positions)
        chunks = self.evaluations.of_target(spec) if estimator.target_has_influence(spec) else ()
        for chunk, of_estimands in chunks:
            terms: FloatArray = np.zeros((layout.size, len(chunk.rows)))
            for evaluation in of_estimands:
                positions = layout.positions(evaluation.index, layout.every_unit)
                term = estimator.target_term(evaluation)
                # From the first row's, so that rounding sets no row apart where all are alike.
                first = layout.reported(term[..., :1], layout.every_unit)
                terms[positions] = layout.reported(term - term[..., :1], layout.every_unit) + first
            terms -= centring.centre[:, None]
            terms = weighted(terms / centring.scale, chunk.rows.sampling)
            yield TargetTerms(terms[:-means], terms[-means:], chunk.places)

    def of_source(
        self, spec: Specification, estimator: Estimator, centrings: Centrings
    ) -> tuple[RowTerms, FloatArray]:
        """The rows' terms, and their ∂θ/∂β (own pairs and then means, common parameters).

        A site that is only in the target has its scores alone.
        """
        sums = self.by_depth(spec, estimator, centrings)
        terms = with_missed_blocks(sums.terms, self.encoded.missed)
        pairs, common = np.split(terms, [len(sums.positions) - len(sums.layout.mean_positions)])
        return RowTerms(pairs, common, self.cohort.patient), sums.slopes

    def by_depth(self, spec: Specification, estimator: Estimator, centrings: Centrings) -> _Sums:
        """The same before any allowance for missed blocks."""
        layout = reported_of(self.layout, spec.subgroup)
        positions = np.append(own_pairs(layout, spec, self.site), layout.mean_positions)
        sums = _Sums(layout, positions, self.shared.width(spec, estimator), self.encoded)
        for stage in layout.units_of(self.site).keys() & estimator.weighted_stages(spec):
            self._add_stage(sums, spec, estimator, stage, centrings[stage, stage])
        self._add_own_models(sums, spec, estimator, centrings)
        for key, place in self.shared.columns(spec, estimator).items():
            if self.site in self.shared.parameters[key].sites:
                scores = sums.at(key.nuisance.blocks_used)[len(positions) :]
                scores[place] = self.scores.of(self.own_key(key)).common
        return sums

    def _add_stage(
        self, sums: _Sums, spec: Specification, estimator: Estimator, stage: int, centring: Centring
    ) -> None:
        layout = sums.layout
        columns = self.shared.columns(spec, estimator)
        terms = sums.at(layout.chain[stage].observed)
        for group, evaluation in self.evaluations.of_stage(spec, stage, estimator.implies_weights):
            index = evaluation.index
            own = evaluation.selection
            lines = sums.lines(index, own)
            whole = self.normaliser.centring(estimator, evaluation, stage).then(centring.of(index))
            weight = estimator.weight(evaluation, stage) / whole.scale[..., None]
            centre = whole.centre[..., None]
            influence = weight * (estimator.residual(evaluation, stage) - centre)
            for line, values in zip(lines, layout.reported(influence, own), strict=True):
                terms[line][group.places] += values
            if not columns:
                continue
            totals: dict[NuisanceKey, FloatArray] = {}
            for slope in estimator.slopes(evaluation, stage, weight, influence):
                if slope.model in columns:
                    if slope.model not in totals:
                        totals[slope.model] = self._zero_slopes(slope.model, stage)
                    totals[slope.model][slope.at] += slope.values @ slope.terms.T
            for model, total in totals.items():
                flat = total.reshape(*evaluation.shape, len(layout.horizons), -1)
                sums.slopes[lines, columns[model]] += layout.reported(flat, own)

    def _add_own_models(
        self, sums: _Sums, spec: Specification, estimator: Estimator, centrings: Centrings
    ) -> None:
        layout = sums.layout
        columns = self.shared.columns(spec, estimator)
        for (model, own_stage), total in self._own_slopes(spec, estimator, centrings).items():
            own = layout.select(own_stage, layout.units_of(self.site)[own_stage])
            scores = self.scores.of(model)
            terms = sums.at(model.nuisance.blocks_used)
            for index, values in enumerate(total):
                lines = sums.lines(index, own)
                slope_of = layout.reported(values, own)
                on_own = slope_of[:, scores.is_own]
                terms[lines] += on_own @ scores.inverse @ scores.own
                if not scores.is_own.all():
                    borrowed = columns[NuisanceKey(model.spec, model.nuisance)]
                    sums.slopes[lines, borrowed] += (
                        slope_of[:, ~scores.is_own] - on_own @ scores.coupling
                    )

    def own_key(self, common: NuisanceKey) -> NuisanceKey:
        """The name of this site's model, where it shares in some common parameters."""
        borrowed = common.unit is None and not common.nuisance.is_membership
        return NuisanceKey(common.spec, common.nuisance, self.site) if borrowed else common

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
