"""A site's part of the variance: the cross-products of its rows' influence and scores."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Cohort
from estimators.fitted import FittedModels, NuisanceKey
from estimators.influence import direct_positions, scored_models
from estimators.layout import Layout
from estimators.methods.base import Centring, Estimator
from estimators.models.linear import Linear, likelihood_terms
from estimators.sandwich import parameter_count, parameters_by_stratum
from estimators.specification import Specification
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, Gram, Information, Products
from fedsim.kernel.steps import Gathered, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SharedState, SiteName
from fedsim.mediation.facts import Regression, Setup
from fedsim.mediation.site.groups import Evaluations
from fedsim.mediation.site.likelihood import RegressionReader
from fedsim.mediation.steps.sum_residuals import EstimatorKey


@declare
@dataclass(frozen=True)
class CentringKey:
    """The target's has no stage."""

    estimator: EstimatorKey
    stage: int | None


@declare
@dataclass(frozen=True)
class InfluenceKey:
    """`units` holds a site's unit at each stage, or None. Sites that agree in it add up."""

    estimator: EstimatorKey
    units: tuple[str | None, ...]

    @classmethod
    def of(cls, estimator: EstimatorKey, layout: Layout, site: str) -> "InfluenceKey":
        own = layout.units_of(site)
        return cls(estimator, tuple(own[j].name if j in own else None for j in layout.stages))


@declare
@dataclass(frozen=True)
class StratumKey:
    model: NuisanceKey
    stratum: int


@declare
@dataclass(frozen=True)
class SlopeKey:
    """∂θ/∂β from the rows of `unit` at `stage`, for a model whose unit serves at `model_stage`."""

    estimator: str
    stage: int
    unit: str
    model: NuisanceKey
    model_stage: int | None


def _estimators(setup: Setup) -> Iterator[tuple[EstimatorKey, Specification, Estimator]]:
    for spec in setup.specs:
        for estimator in spec.estimators:
            yield EstimatorKey(spec.number, estimator.name), spec, estimator


def _all_scored(setup: Setup, layout: Layout, site: str) -> list[NuisanceKey]:
    each = (scored_models(layout, spec, one, site) for _, spec, one in _estimators(setup))
    return list(dict.fromkeys(key for keys in each for key in keys))


@declare
@dataclass(frozen=True, eq=False)
class SumInfluence(Step):
    """Give the cross-products of your rows' influence, and for a sandwich its other parts."""

    centring: dict[CentringKey, Centring]

    def _influence_shapes(
        self, setup: Setup, layout: Layout, state: SharedState, site: SiteName
    ) -> dict[InfluenceKey, Shape]:
        shapes: dict[InfluenceKey, Shape] = {}
        for key, spec, estimator in _estimators(setup):
            models = map(
                FittedModels(state).parametric, scored_models(layout, spec, estimator, site)
            )
            width = len(direct_positions(layout, spec, estimator, site))
            width += sum(map(parameter_count, models))
            shapes[InfluenceKey.of(key, layout, site)] = (width, width)
        return shapes

    def _information_shapes(
        self, setup: Setup, layout: Layout, state: SharedState, site: SiteName
    ) -> dict[StratumKey, Shape]:
        return {
            StratumKey(key, stratum): (part.model.coefficients.size,) * 2
            for key in _all_scored(setup, layout, site)
            for stratum, part in parameters_by_stratum(FittedModels(state).parametric(key)).items()
        }

    def _penalty_shapes(
        self, setup: Setup, layout: Layout, state: SharedState, site: SiteName
    ) -> dict[NuisanceKey, Shape]:
        own = (key for key in _all_scored(setup, layout, site) if key.unit == site)
        return {key: (parameter_count(FittedModels(state).parametric(key)),) for key in own}

    def _slope_shapes(
        self, setup: Setup, layout: Layout, state: SharedState, site: SiteName
    ) -> dict[SlopeKey, Shape]:
        shapes: dict[SlopeKey, Shape] = {}
        for _, spec, estimator in _estimators(setup):
            for stage, unit in layout.units_of(site).items() if estimator.parametric else ():
                for model, model_stage in _models_in_reach(layout, spec, estimator, stage, site):
                    fitted = FittedModels(state).parametric(model)
                    parameters = (
                        fitted.coefficients.shape
                        if isinstance(fitted, Linear)
                        else (parameter_count(fitted),)
                    )
                    units = list(layout.shape_at(stage))
                    if model_stage is not None:
                        units[layout.axes[model_stage]] = 1
                    key = SlopeKey(estimator.name, stage, unit.name, model, model_stage)
                    shapes[key] = (len(layout.estimands), *units, len(layout.horizons), *parameters)
        return shapes

    influence = Summed("cross-products", parts=_influence_shapes, form=Gram, thin_entries=True)
    information = Summed("Hessians", parts=_information_shapes, form=Information, thin_entries=True)
    slopes = Summed("derivatives", parts=_slope_shapes, form=Products, thin_entries=True)
    penalty = Gathered("penalties", parts=_penalty_shapes, form=Estimated)

    def at_site(
        self,
        cohort: Cohort,
        evaluations: Evaluations,
        reader: RegressionReader,
        setup: Setup,
        layout: Layout,
        state: SharedState,
        site: SiteName,
    ) -> Sending:
        fitted, scores = FittedModels(state), dict[NuisanceKey, FloatArray]()
        for model in _all_scored(setup, layout, site):
            scores[model] = np.zeros((parameter_count(fitted.parametric(model)), len(cohort)))
            yield from self._score(model, fitted, reader, scores[model])
            parts = parameters_by_stratum(fitted.parametric(model)).values()
            if penalties := [part.model.penalty for part in parts if len(part.model.penalty)]:
                # Only a model that was fitted here has them. The coordinator knows the others'.
                yield self.penalty(Estimated(np.concatenate(penalties), cohort.patient), model)
        for key, spec, estimator in _estimators(setup):
            used = [scores[model] for model in scored_models(layout, spec, estimator, site)]
            gram_key = InfluenceKey.of(key, layout, site)
            if site == layout.target:
                for gram in self._target_terms(key, spec, estimator, evaluations, used):
                    yield self.influence(gram, gram_key)
                continue
            direct = np.zeros((len(direct_positions(layout, spec, estimator, site)), len(cohort)))
            yield from self._source_terms(key, spec, estimator, evaluations, layout, site, direct)
            yield self.influence(Gram(np.vstack([direct, *used]), cohort.patient), gram_key)

    def _score(
        self, key: NuisanceKey, fitted: FittedModels, reader: RegressionReader, scores: FloatArray
    ) -> Sending:
        """Fill in each row's `scores` (parameters, rows) for a model, and give the information."""
        model = fitted.parametric(key)
        strata = None if isinstance(model, Linear) else model.strata
        for stratum, (linear, place) in parameters_by_stratum(model).items():
            classes = len(linear.coefficients) + 1
            records = reader.records(
                Regression(key.nuisance, linear.terms, classes, strata, stratum)
            )
            here = likelihood_terms(linear.coefficients, records.design, records.outcome)
            estimated = records.released * np.any(linear.coefficients.T, axis=1, keepdims=True)
            by_record = (-here.errors[:, None] * estimated).reshape(linear.coefficients.size, -1)
            scores[place] = [np.bincount(records.rows, x, scores.shape[1]) for x in by_record]
            information = Information(estimated, here.probabilities, records.patient)
            yield self.information(information, StratumKey(key, stratum))

    def _target_terms(
        self,
        key: EstimatorKey,
        spec: Specification,
        estimator: Estimator,
        evaluations: Evaluations,
        scores: list[FloatArray],
    ) -> Iterator[Gram]:
        centring = self.centring[CentringKey(key, None)]
        for chunk, of_estimands in evaluations.of_target(spec):
            layout = of_estimands[0].layout
            direct = layout.size if estimator.target_has_influence(spec) else 0
            terms = np.empty((direct + sum(map(len, scores)), len(chunk.rows)))
            for evaluation in of_estimands if direct else ():
                centre = centring.centre[evaluation.index][..., None]
                influence = (estimator.target_term(evaluation) - centre) / centring.scale
                positions = layout.positions(evaluation.index, layout.every_unit)
                terms[positions] = layout.reported(influence, layout.every_unit)
            if scores:
                terms[direct:] = np.vstack([score[:, chunk.places] for score in scores])
            yield Gram(terms, chunk.rows.patient)

    def _source_terms(
        self,
        key: EstimatorKey,
        spec: Specification,
        estimator: Estimator,
        evaluations: Evaluations,
        layout: Layout,
        site: str,
        terms: FloatArray,
    ) -> Sending:
        """Fill in a source's direct influence `terms` (positions, rows), and give θ's slopes."""
        positions = direct_positions(layout, spec, estimator, site)
        for stage, unit in layout.units_of(site).items():
            if stage not in estimator.weighted_stages(spec):
                continue
            centring = self.centring[CentringKey(key, stage)]
            for group, evaluation in evaluations.of_stage(spec, stage):
                index, own = evaluation.index, evaluation.selection
                weight = estimator.weight(evaluation, stage) / centring.scale[index][..., None]
                residual = estimator.residual(evaluation, stage)
                influence = weight * (residual - centring.centre[index][..., None])
                lines = np.searchsorted(positions, layout.positions(index, own))
                for line, values in zip(lines, layout.reported(influence, own), strict=True):
                    terms[line][group.places] += values
                for slope in estimator.slopes(evaluation, stage, weight, influence):
                    yield self.slopes(
                        Products(slope.terms, slope.values, group.rows.patient),
                        SlopeKey(estimator.name, stage, unit.name, slope.model, slope.stage),
                        at=(index, *slope.at),
                    )


def _models_in_reach(
    layout: Layout, spec: Specification, estimator: Estimator, stage: int, site: str
) -> Iterator[tuple[NuisanceKey, int | None]]:
    """The models that a site's rows at a stage can depend on, each with its unit's stage."""
    selection = layout.select(stage, layout.units_of(site)[stage])
    for nuisance, model_stage in estimator.needs(spec):
        if nuisance.is_membership or model_stage is None:
            yield NuisanceKey(spec.number, nuisance), None
            continue
        for unit in layout.units(model_stage)[selection[layout.axes[model_stage]]]:
            yield NuisanceKey(spec.number, nuisance, unit.name), model_stage
