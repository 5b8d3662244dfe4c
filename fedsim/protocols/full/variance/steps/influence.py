"""A site's part of the variance: the cross-products of its rows' influence."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from estimators.estimand.layout import Layout
from estimators.methods.base import Centring, Estimator
from estimators.methods.specification import Specification
from estimators.nuisances.fitted import NuisanceKey
from estimators.variance.covariance import pack
from fedsim.disclosure.outcomes import ENDPOINTS
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, Products
from fedsim.kernel.steps import Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.full.estimates.steps.residuals import EstimatorKey
from fedsim.protocols.full.shared_models.common import CommonModels
from fedsim.protocols.full.variance.steps.products import (
    COMMON,
    PAIRS,
    PAIRS_WITH_COMMON,
    PRODUCTS,
    Centred,
    CentringKey,
    PairsKey,
    centrings_of,
    cross_products,
    estimators_of,
    means_withheld,
    products_of_pairs,
    risks_of,
    same_units,
    widths,
)
from fedsim.protocols.full.variance.steps.row_influence import Influences, RowTerms, TargetTerms


@declare
@dataclass(frozen=True)
class StratumKey:
    model: NuisanceKey
    stratum: int  # its place among the modelled ones


def _pairs_by_parameters(
    step: Centred, setup: Setup, layout: Layout, shared: CommonModels, site: SiteName
) -> dict[PairsKey, Shape]:
    own = widths(step, setup, layout, shared, site)
    return {w.key: (w.pairs, w.parameters) for w in own if w.parameters and w.key.units and w.pairs}


def _means_by_parameters(
    step: Centred, setup: Setup, layout: Layout, shared: CommonModels, site: SiteName
) -> dict[EstimatorKey, Shape]:
    own = widths(step, setup, layout, shared, site)
    return {w.key.estimator: (w.means, w.parameters) for w in own if w.parameters and w.key.units}


def _pairs_by_target(
    step: Centred, setup: Setup, layout: Layout, shared: CommonModels, site: SiteName
) -> dict[PairsKey, Shape]:
    own = list(widths(step, setup, layout, shared, site))
    of_target = {w.key.estimator: w.pairs for w in own if not w.key.units and w.pairs}
    return {
        w.key: (w.pairs, of_target[w.key.estimator])
        for w in own
        if w.key.units and w.key.estimator in of_target
    }


def _alike_in_target(step: Step, key: PairsKey, layout: Layout, site: SiteName) -> list[str]:
    return [other for other in same_units(step, key, layout, site) if other in layout.targets]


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
    with_target = Summed(
        PRODUCTS,
        parts=_pairs_by_target,
        form=Products,
        thin_entries=True,
        dispensable=True,
        among=_alike_in_target,
    )
    pair_slopes = Summed(
        "derivatives",
        parts=_pairs_by_parameters,
        form=Estimated,
        among=same_units,
        outcomes=ENDPOINTS,
    )
    mean_slopes = Summed(
        "derivatives",
        parts=_means_by_parameters,
        form=Estimated,
        among=_sources,
        outcomes=ENDPOINTS,
    )
    information = Summed(
        "Hessians", parts=_triangles, form=Estimated, among=_sharing, outcomes=(), bounded=True
    )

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
            withheld = means_withheld(layout, spec)
            terms, slopes = influences.of_source(spec, estimator, centrings_of(self.centring, key))
            if site in layout.targets:
                centring = self.centring[CentringKey(key)]
                for chunk in influences.of_target(spec, estimator, centring):
                    yield from self._add_as_target(own, terms, chunk, withheld)
            yield from cross_products(own, terms, withheld)
            if not layout.units_of(site):
                continue
            if slopes.size:
                of_pairs, of_means = np.split(slopes, [len(terms.pairs)])
                if len(of_pairs):
                    yield self.pair_slopes(Estimated(of_pairs, terms.patient), own)
                yield self.mean_slopes(Estimated(of_means, terms.patient), key)
            yield from risks_of(terms, spec, shared.columns(spec, estimator), shared, layout, site)

    def _add_as_target(
        self, own: PairsKey, terms: RowTerms, chunk: TargetTerms, withheld: int
    ) -> Sending:
        """A patient's terms as target and as source add up before they are squared. So this also
        adds to the common part of `terms`."""
        terms.common[: len(chunk.means), chunk.places] += chunk.means
        patient = terms.patient[chunk.places]
        of_target = RowTerms(chunk.pairs, terms.common[:, chunk.places], patient)
        yield from products_of_pairs(PairsKey.of_target(own.estimator), of_target, withheld)
        if len(terms.pairs):
            yield self.with_target(
                Products(chunk.pairs, terms.pairs[:, chunk.places], patient), own
            )
