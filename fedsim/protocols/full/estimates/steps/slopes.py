"""How θ moves with the models that belong to single sites, for those sites to read.

A site that knows this can turn its own scores into influence on θ, so they need never leave it.
The slopes come a round before the variance, when a pool's sums are not known. So it gives two
parts, A = ∂ Σ w·r and B = ∂ Σ w, and the slope is (A − centre · B) / scale.
"""

from dataclasses import dataclass

from estimators.estimand.layout import Layout, Unit
from estimators.formulas.evaluation import Evaluation
from estimators.methods.base import Centring, Estimator
from estimators.methods.reach import models_in_reach
from estimators.methods.specification import Specification
from estimators.nuisances.fitted import FittedModels, NuisanceKey
from estimators.nuisances.model_set import ModelSet
from estimators.variance.sandwich import parameter_count
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Products
from fedsim.kernel.steps import Relayed, Sending, Shape, Step
from fedsim.kernel.supplies import SharedState, SiteName
from fedsim.protocols.at_site.groups import Evaluations
from fedsim.protocols.full.estimates.steps.normalising import Normaliser
from fedsim.protocols.rests_on import of_stage


@declare
@dataclass(frozen=True)
class SlopeKey:
    """∂θ/∂β from the rows of `site` at `stage`, for a model whose site serves at `model_stage`."""

    spec: int
    estimator: str
    stage: int
    site: str
    model: NuisanceKey
    model_stage: int


def _is_centred_later(spec: ModelSet, unit: Unit) -> bool:
    return spec.normalize and unit.is_pool


def _sandwiches(
    setup: Setup, layout: Layout, site: str
) -> list[tuple[Specification, Estimator, int]]:
    """Each parametric estimator, with each stage at which the site's rows weigh in it."""
    return [
        (spec, estimator, stage)
        for spec in setup.analyses(layout)
        for estimator in spec.estimators
        for stage in layout.units_of(site)
        if estimator.has_sandwich and spec.has_variance and stage in estimator.weighted_stages(spec)
    ]


@declare
@dataclass(frozen=True)
class SumSlopes(Step):
    """Give your slopes for each sandwich."""

    def _slope_shapes(
        self, setup: Setup, layout: Layout, state: SharedState, site: SiteName
    ) -> dict[SlopeKey, Shape]:
        shapes: dict[SlopeKey, Shape] = {}
        fitted = FittedModels(state)
        sources = set(layout.sources)
        for spec, estimator, stage in _sandwiches(setup, layout, site):
            for model, model_stage in models_in_reach(layout, spec, estimator, stage, site):
                if model_stage is None or model.unit not in sources:
                    continue
                units = list(layout.shape_at(stage))
                units[layout.axes[model_stage]] = 1
                estimates = (len(layout.estimands), *units, len(layout.horizons))
                key = SlopeKey(spec.number, estimator.name, stage, site, model, model_stage)
                shapes[key] = (
                    1 + _is_centred_later(spec, layout.units_of(site)[stage]),
                    *estimates,
                    parameter_count(fitted.parametric(model)),
                )
        return shapes

    slopes = Relayed(
        "derivatives",
        parts=_slope_shapes,
        form=Products,
        thin_entries=True,
        dispensable=True,
        outcomes=of_stage,
    )

    def at_site(
        self,
        evaluations: Evaluations,
        normaliser: Normaliser,
        setup: Setup,
        layout: Layout,
        site: SiteName,
    ) -> Sending:
        for spec, estimator, stage in _sandwiches(setup, layout, site):
            for _, evaluation in evaluations.of_stage(spec, stage, estimator.implies_weights):
                own = normaliser.centring(estimator, evaluation, stage)
                yield from self._slopes(estimator, evaluation, stage, site, own)

    def _slopes(
        self, estimator: Estimator, evaluation: Evaluation, stage: int, site: str, own: Centring
    ) -> Sending:
        spec = evaluation.spec
        sources = set(evaluation.layout.sources)
        weight = estimator.weight(evaluation, stage) / own.scale[..., None]
        summand = weight * (estimator.residual(evaluation, stage) - own.centre[..., None])
        parts = [estimator.slopes(evaluation, stage, weight, summand)]
        if _is_centred_later(spec, evaluation.layout.units_of(site)[stage]):
            parts.append(estimator.centring_slopes(evaluation, stage))
        for part, slopes in enumerate(parts):
            for slope in slopes:
                if slope.stage is None or slope.model.unit not in sources:
                    continue
                key = SlopeKey(spec.number, estimator.name, stage, site, slope.model, slope.stage)
                products = Products(slope.terms, slope.values, evaluation.rows.patient)
                yield self.slopes(products, key, at=(part, evaluation.index, *slope.at))
