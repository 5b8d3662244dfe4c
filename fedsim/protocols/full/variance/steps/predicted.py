"""The variance under the default learner: one covariance for one-step and TMLE alike.

`estimators.variance.predicted` has the formulas.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.layout import Layout
from estimators.estimand.subgroup_layout import reported_of
from estimators.formulas.evaluation import Evaluation
from estimators.inference.block_covariance import MOST_DENSE, leading_factor, target_rank
from estimators.methods.base import Centring, Estimator
from estimators.methods.onestep import OneStep
from estimators.methods.reach import outcome_pairs, own_pairs
from estimators.methods.specification import Specification
from estimators.variance.missed import added_by_missed_blocks
from estimators.variance.predicted import (
    covariance_of_means,
    nested_deviation,
    outcome_factors,
    scaled_weight,
)
from fedsim.disclosure.outcomes import ENDPOINTS
from fedsim.intake.setup import Setup, by_their_fits
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Condensed, Estimated, Gram, Products
from fedsim.kernel.steps import Gathered, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.at_site.among import outcome_sources, own_outcome_unit
from fedsim.protocols.full.estimates.steps.reach import Shortfall
from fedsim.protocols.full.estimates.steps.residuals import EstimatorKey
from fedsim.protocols.full.shared_models.common import CommonModels
from fedsim.protocols.full.variance.steps.products import (
    COMMON,
    PAIRS,
    PRODUCTS,
    CentringKey,
    PairsKey,
    centrings_of,
    cross_products,
    estimators_of,
    risks_of,
)
from fedsim.protocols.full.variance.steps.row_influence import Influences, RowTerms


@declare
@dataclass(frozen=True)
class OutcomeKey:
    spec: int
    unit: str


def _predicting(setup: Setup, layout: Layout) -> list[Specification]:
    return by_their_fits(
        spec for spec in setup.analyses(layout) if spec.predicted_variance and spec.has_variance
    )


def _squares(step: Step, setup: Setup, layout: Layout, site: SiteName) -> dict[OutcomeKey, Shape]:
    unit = layout.units_of(site).get(layout.outcome_stage)
    if unit is None:
        return {}
    shape = (len(outcome_pairs(layout, unit)),) * 2
    return {
        OutcomeKey(x.number, unit.name): shape for x in _predicting(setup, layout) if not x.subgroup
    }


def _over_time(step: Step, setup: Setup, layout: Layout, site: SiteName) -> dict[int, Shape]:
    specs = _predicting(setup, layout) if layout.outcome_stage in layout.units_of(site) else ()
    return {x.number: (len(reported_of(layout, x.subgroup).mean_positions),) * 2 for x in specs}


def _factors(step: Step, setup: Setup, layout: Layout, site: SiteName) -> dict[int, Shape]:
    if site not in layout.targets:
        return {}
    shape = (layout.pair_count, target_rank(layout.targets[site].rows))
    return {spec.number: shape for spec in _predicting(setup, layout) if not spec.subgroup}


def _deviations_of_subgroup(
    layout: Layout, weights: list[tuple[Evaluation, FloatArray]]
) -> FloatArray:
    """(its means, rows), from those of the pairs."""
    found = np.zeros((layout.size, len(weights[0][0].rows)))
    for on, weight in weights:
        of_pairs = outcome_factors(on, weight).pair_deviation.reshape(*on.shape, 1, -1)
        found[layout.positions(on.index, on.selection)] = layout.reported(of_pairs, on.selection)
    return found


@declare
@dataclass(frozen=True, eq=False)
class PredictVariance(Step):
    """Give the cross-products that your models predict.

    The outcome stage has outputs of its own. With very many pairs, the target gives a factor
    in place of its cross-products. A patient's terms as target and as source are uncorrelated.
    """

    centring: dict[CentringKey, Centring]
    shortfalls: dict[int, Shortfall]  # by specification, for an outcome source

    pairs = PAIRS
    common = COMMON
    outcome = Summed(PRODUCTS, parts=_squares, form=Gram, thin_entries=True, among=own_outcome_unit)
    outcome_means = Summed(
        PRODUCTS,
        parts=_over_time,
        form=Condensed,
        thin_entries=True,
        among=outcome_sources,
        outcomes=ENDPOINTS,
    )
    target_factor = Gathered(PRODUCTS, parts=_factors, form=Estimated, outcomes=())

    def estimators(
        self, setup: Setup, layout: Layout
    ) -> Iterator[tuple[EstimatorKey, Specification, Estimator]]:
        for key, spec, estimator in estimators_of(setup, layout):
            if spec.predicted_variance:
                yield key, spec, estimator

    def at_site(
        self,
        influences: Influences,
        setup: Setup,
        layout: Layout,
        shared: CommonModels,
        site: SiteName,
    ) -> Sending:
        for spec in _predicting(setup, layout):
            own = PairsKey.of(EstimatorKey(spec.number, OneStep.name), layout, site)
            if site in layout.targets:
                yield from self._target(PairsKey.of_target(own.estimator), spec, influences)
            if not layout.units_of(site):
                continue
            earlier = sorted(layout.units_of(site).keys() - {layout.outcome_stage})
            # μ's deviation is no residual, so it must not be multiplied with those of other stages.
            predicted = [stage for stage in earlier if spec.from_density(stage)]
            empirical = [stage for stage in earlier if stage not in predicted]
            groups = [predicted, empirical] if predicted and empirical else [earlier]
            for stages in groups:
                terms = self._earlier_stages(spec, influences, stages)
                yield from cross_products(own, terms, len(terms.common))
            yield from risks_of(terms, spec, (), shared, layout, site)
            for added in self._missed_blocks(own.estimator, spec, influences):
                yield from cross_products(own, added, len(added.common))
            if layout.outcome_stage in layout.units_of(site):
                for arm, competing in product((0, 1), (False, True)):
                    yield from self._outcome_stage(spec, influences, arm, competing)

    def _target(self, own: PairsKey, spec: Specification, influences: Influences) -> Sending:
        layout = reported_of(influences.layout, spec.subgroup)
        centring = self.centring[CentringKey(own.estimator)]
        chunks = (
            RowTerms(each.pairs, each.means, influences.cohort.patient[each.places])
            for each in influences.of_target(spec, OneStep(), centring)
        )
        everyone = influences.evaluations.target(spec).rows.patient
        if layout.size <= MOST_DENSE or not len(everyone):
            for terms in chunks:
                yield from cross_products(own, terms, len(terms.common))
            return
        rank = target_rank(len(everyone))
        factor: FloatArray = np.zeros((layout.pair_count, 0))
        for pairs, means, patient in chunks:
            yield self.common(Gram(means, patient), own.estimator)
            factor = leading_factor(factor, pairs, 2 * rank)
        declared = target_rank(layout.targets[influences.site].rows)
        factor = np.pad(factor[:, :rank], ((0, 0), (0, declared - rank)))
        yield self.target_factor(Estimated(factor, everyone), spec.number)

    def _missed_blocks(
        self, key: EstimatorKey, spec: Specification, influences: Influences
    ) -> Iterator[RowTerms]:
        """No model predicts what they add, so that is taken from the residuals."""
        cohort = influences.cohort
        if cohort.stands_for is None or not influences.encoded.missed:
            return
        terms = influences.by_depth(spec, OneStep(), centrings_of(self.centring, key)).terms
        means = len(reported_of(influences.layout, spec.subgroup).mean_positions)
        for added in added_by_missed_blocks(terms, influences.encoded.missed, cohort.stands_for):
            yield RowTerms(added[:-means], added[-means:], cohort.patient)

    def _earlier_stages(
        self, spec: Specification, influences: Influences, stages: list[int]
    ) -> RowTerms:
        layout = reported_of(influences.layout, spec.subgroup)
        site = influences.site
        patient = influences.cohort.patient
        pairs = own_pairs(layout, spec, site)
        positions = np.append(pairs, layout.mean_positions)
        terms = np.zeros((len(positions), len(patient)))
        for stage in stages:
            for group, on in influences.evaluations.of_stage(spec, stage):
                influence = self._weight(on, stage, influences) * nested_deviation(on, stage)
                lines = np.searchsorted(positions, layout.positions(on.index, on.selection))
                terms[np.ix_(lines, group.places)] += layout.reported(influence, on.selection)
        return RowTerms(terms[: len(pairs)], terms[len(pairs) :], patient)

    def _outcome_stage(
        self, spec: Specification, influences: Influences, arm: int, competing: bool
    ) -> Sending:
        """Every θ of one arm rests on the same rows. Two events' covariance is not kept."""
        layout = influences.layout
        stage = influences.layout.outcome_stage
        unit = layout.units_of(influences.site)[stage]
        every = influences.evaluations.of_stage(spec, stage)
        evaluations = [
            on for _, on in every if (on.arms[stage], on.estimand.competing) == (arm, competing)
        ]
        if not evaluations:
            return
        patient = evaluations[0].rows.patient
        weights = [(on, self._weight(on, stage, influences)) for on in evaluations]
        if spec.subgroup:
            of_means = _deviations_of_subgroup(reported_of(layout, spec.subgroup), weights)
            products = Products(of_means, of_means, patient)
            yield self.outcome_means(Condensed(products, np.asarray), spec.number)
            return
        pairs = outcome_pairs(layout, unit)
        repeated = np.tile(patient, 1 + layout.chain.competing)
        deviation = np.zeros((len(pairs), len(patient)))
        earlier, later = np.zeros((2, len(layout.estimands), len(layout.points), len(repeated)))
        for on, weight in weights:
            factors = outcome_factors(on, weight)
            own = layout.positions(on.index, on.selection)[: -len(layout.horizons)]
            deviation[np.searchsorted(pairs, own)], earlier[on.index], later[on.index] = factors
        yield self.outcome(Gram(deviation, patient), OutcomeKey(spec.number, unit.name))
        lines = (-1, len(repeated))
        products = Products(later.reshape(lines), earlier.reshape(lines), repeated)
        in_order = partial(covariance_of_means, layout=layout)
        yield self.outcome_means(Condensed(products, in_order), spec.number)

    def _weight(self, evaluation: Evaluation, stage: int, influences: Influences) -> FloatArray:
        """The sum of a group's weights is the same at every horizon."""
        key = CentringKey(EstimatorKey(evaluation.spec.number, OneStep.name), stage, stage)
        total = self.centring[key].scale[evaluation.index][..., :1, None]
        total = total * influences.normaliser.scale(evaluation, stage)[..., None]
        shortfall = self.shortfalls.get(evaluation.spec.number)
        if shortfall is None or stage != evaluation.outcome_stage:
            return scaled_weight(evaluation, stage, total)
        return scaled_weight(evaluation, stage, total, shortfall.added_weight(evaluation))
