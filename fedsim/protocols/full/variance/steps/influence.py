"""A site's part of the variance: the cross-products of its rows' influence."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from estimators.estimand.layout import Layout
from estimators.methods.base import Centring, Estimator
from estimators.methods.specification import Specification
from estimators.nuisances.fitted import NuisanceKey
from estimators.variance.covariance import pack
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated
from fedsim.kernel.steps import Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.full.estimates.steps.residuals import EstimatorKey
from fedsim.protocols.full.shared_models.common import CommonModels
from fedsim.protocols.full.variance.steps.products import (
    COMMON,
    PAIRS,
    PAIRS_WITH_COMMON,
    Centred,
    CentringKey,
    PairsKey,
    cross_products,
    estimators_of,
    risks_of,
    same_units,
    widths,
)
from fedsim.protocols.full.variance.steps.row_influence import Influences


@declare
@dataclass(frozen=True)
class StratumKey:
    model: NuisanceKey
    stratum: int  # its place among the modelled ones


def _pairs_by_parameters(
    step: Centred, setup: Setup, layout: Layout, shared: CommonModels, site: SiteName
) -> dict[PairsKey, Shape]:
    own = widths(step, setup, layout, shared, site) if site != layout.target else ()
    return {w.key: (w.pairs, w.parameters) for w in own if w.parameters}


def _means_by_parameters(
    step: Centred, setup: Setup, layout: Layout, shared: CommonModels, site: SiteName
) -> dict[EstimatorKey, Shape]:
    own = widths(step, setup, layout, shared, site) if site != layout.target else ()
    return {w.key.estimator: (w.means, w.parameters) for w in own if w.parameters}


def _triangles(step: Step, shared: CommonModels, site: SiteName) -> dict[StratumKey, Shape]:
    return {
        StratumKey(key, stratum): (len(penalty) * (len(penalty) + 1) // 2,)
        for key, common in shared.parameters.items()
        for stratum, penalty in enumerate(common.penalty)
        if site in common.sites
    }


def _sources(step: Step, key: Hashable, layout: Layout) -> list[str]:
    return layout.sources


def _sharing(step: Step, key: StratumKey, shared: CommonModels) -> tuple[str, ...]:
    return shared.parameters[key.model].sites


@declare
@dataclass(frozen=True, eq=False)
class SumInfluence(Step):
    """Give the cross-products of your rows' influence, and for a sandwich its other parts."""

    centring: dict[CentringKey, Centring]

    pairs = PAIRS
    pairs_with_common = PAIRS_WITH_COMMON
    common = COMMON
    pair_slopes = Summed(
        "derivatives", parts=_pairs_by_parameters, form=Estimated, among=same_units
    )
    mean_slopes = Summed("derivatives", parts=_means_by_parameters, form=Estimated, among=_sources)
    information = Summed("Hessians", parts=_triangles, form=Estimated, among=_sharing, bounded=True)

    def estimators(
        self, setup: Setup, layout: Layout
    ) -> Iterator[tuple[EstimatorKey, Specification, Estimator]]:
        for key, spec, estimator in estimators_of(setup, layout):
            if not spec.predicted_variance:
                yield key, spec, estimator

    def at_site(
        self,
        influences: Influences,
        setup: Setup,
        layout: Layout,
        shared: CommonModels,
        site: SiteName,
    ) -> Sending:
        for model, common in shared.parameters.items():
            if site in common.sites:
                by_stratum = influences.scores.of(influences.own_key(model)).information
                for stratum, (matrix, patients) in enumerate(by_stratum):
                    if len(patients):
                        yield self.information(
                            Estimated(pack(matrix), patients), StratumKey(model, stratum)
                        )
        for key, spec, estimator in self.estimators(setup, layout):
            own = PairsKey.of(key, layout, site)
            if site == layout.target:
                for terms in influences.of_target(spec, estimator, self.centring[CentringKey(key)]):
                    yield from cross_products(own, terms)
                continue
            centrings = {
                (each.stage or 0, each.own_stage or 0): centring
                for each, centring in self.centring.items()
                if each.estimator == key
            }
            terms, slopes = influences.of_source(spec, estimator, centrings)
            yield from cross_products(own, terms)
            if slopes.size:
                of_pairs, of_means = np.split(slopes, [len(terms.pairs)])
                yield self.pair_slopes(Estimated(of_pairs, terms.patient), own)
                yield self.mean_slopes(Estimated(of_means, terms.patient), key)
            yield from risks_of(terms, spec, shared.columns(spec, estimator), shared, layout, site)
