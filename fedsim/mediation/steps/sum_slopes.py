"""How θ moves with the models that belong to single sites, for those sites to read.

A site that knows this can turn its own scores into influence on θ, so they need never leave it.
The slopes come a round before the variance, when the weights' sums are not known. So there are two
parts, A = ∂ Σ w·r and B = ∂ Σ w, and the slope is (A − centre · B) / scale.
"""

from dataclasses import dataclass

from estimators.cohort import Cohort
from estimators.fitted import FittedModels
from estimators.influence import models_in_reach
from estimators.layout import Layout
from estimators.methods.base import Estimator
from estimators.sandwich import parameter_count
from estimators.specification import Specification
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Products
from fedsim.kernel.steps import Relayed, Sending, Shape
from fedsim.kernel.supplies import SharedState, SiteName
from fedsim.mediation.facts import Setup, SlopeKey
from fedsim.mediation.site.groups import Evaluations
from fedsim.mediation.steps.sum_residuals import SumResiduals


def _sandwiches(
    setup: Setup, layout: Layout, site: str
) -> list[tuple[Specification, Estimator, int]]:
    """Each parametric estimator, with each stage at which the site's rows weigh in it."""
    return [
        (spec, estimator, stage)
        for spec in setup.analyses(layout)
        for estimator in spec.estimators
        for stage in layout.units_of(site)
        if estimator.has_sandwich and stage in estimator.weighted_stages(spec)
    ]


@declare
@dataclass(frozen=True)
class SumResidualsAndSlopes(SumResiduals):
    """The same, and for each sandwich your slopes."""

    def _slope_shapes(
        self, setup: Setup, layout: Layout, state: SharedState, site: SiteName
    ) -> dict[SlopeKey, Shape]:
        shapes: dict[SlopeKey, Shape] = {}
        fitted, sources = FittedModels(state), set(layout.sources)
        for spec, estimator, stage in _sandwiches(setup, layout, site):
            for model, model_stage in models_in_reach(layout, spec, estimator, stage, site):
                if model_stage is None or model.unit not in sources:
                    continue
                units = list(layout.shape_at(stage))
                units[layout.axes[model_stage]] = 1
                estimates = (len(layout.estimands), *units, len(layout.horizons))
                key = SlopeKey(spec.number, estimator.name, stage, site, model, model_stage)
                shapes[key] = (
                    1 + spec.normalize,
                    *estimates,
                    parameter_count(fitted.parametric(model)),
                )
        return shapes

    slopes = Relayed("derivatives", parts=_slope_shapes, form=Products, thin_entries=True)

    def at_site(
        self, cohort: Cohort, evaluations: Evaluations, setup: Setup, layout: Layout, site: SiteName
    ) -> Sending:
        yield from super().at_site(cohort, evaluations, setup, layout, site)
        sources = set(layout.sources)
        for spec, estimator, stage in _sandwiches(setup, layout, site):
            for group, evaluation in evaluations.of_stage(spec, stage, estimator.implies_weights):
                weight = estimator.weight(evaluation, stage)
                summand = weight * estimator.residual(evaluation, stage)
                parts = [estimator.slopes(evaluation, stage, weight, summand)]
                parts += [estimator.centring_slopes(evaluation, stage)] if spec.normalize else []
                for part, slopes in enumerate(parts):
                    for slope in slopes:
                        if slope.stage is not None and slope.model.unit in sources:
                            yield self.slopes(
                                Products(slope.terms, slope.values, group.rows.patient),
                                SlopeKey(
                                    spec.number,
                                    estimator.name,
                                    stage,
                                    site,
                                    slope.model,
                                    slope.stage,
                                ),
                                at=(part, evaluation.index, *slope.at),
                            )
