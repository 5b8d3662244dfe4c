"""A site's part of the variance: the cross-products of its rows' influence.

A site has a few pairs to itself, or to its pool, so their cross-products are its own. The means
and the scores of shared models are common to all sites, and theirs are needed only in total.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.covariance import pack
from estimators.fitted import NuisanceKey
from estimators.influence import own_pairs
from estimators.layout import Layout
from estimators.methods.base import Centring, Estimator
from estimators.methods.onestep import OneStep
from estimators.specification import Specification
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, Gram, Products
from fedsim.kernel.steps import Risk, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.mediation.facts import CommonModels, Setup
from fedsim.mediation.site.influence import Influences, RowTerms
from fedsim.mediation.steps.sum_residuals import EstimatorKey

_PRODUCTS = "cross-products"


@declare
@dataclass(frozen=True)
class CentringKey:
    """A stage's, for the pairs of the site's unit at `own_stage`. The target's has neither."""

    estimator: EstimatorKey
    stage: int | None = None
    own_stage: int | None = None


@declare
@dataclass(frozen=True)
class PairsKey:
    """`units` holds a site's unit at each stage, or None. Sites that agree in it add up."""

    estimator: EstimatorKey
    units: tuple[str | None, ...]

    @classmethod
    def of(cls, estimator: EstimatorKey, layout: Layout, site: str) -> "PairsKey":
        own = layout.units_of(site)
        return cls(estimator, tuple(own[j].name if j in own else None for j in layout.stages))


@declare
@dataclass(frozen=True)
class StratumKey:
    model: NuisanceKey
    stratum: int  # its place among the modelled ones


class _Widths(NamedTuple):
    """For one estimator at one site: its pairs, the means, and the common parameters."""

    key: PairsKey
    pairs: int
    means: int
    parameters: int


def estimators_of(
    setup: Setup, layout: Layout
) -> Iterator[tuple[EstimatorKey, Specification, Estimator]]:
    """Those that have a variance of their own. A predicted one stands under the one-step's key."""
    for spec in setup.analyses(layout):
        for estimator in (OneStep(),) if spec.predicted_variance else spec.estimators:
            yield EstimatorKey(spec.number, estimator.name), spec, estimator


def _widths(setup: Setup, layout: Layout, shared: CommonModels, site: str) -> Iterator[_Widths]:
    for key, spec, estimator in estimators_of(setup, layout):
        pairs, means = len(own_pairs(layout, spec, estimator, site)), len(layout.mean_positions)
        yield _Widths(PairsKey.of(key, layout, site), pairs, means, shared.width(spec, estimator))


def _pairs_square(
    step: Step, setup: Setup, layout: Layout, shared: CommonModels, site: SiteName
) -> dict[PairsKey, Shape]:
    return {w.key: (w.pairs, w.pairs) for w in _widths(setup, layout, shared, site) if w.pairs}


def _pairs_by_common(
    step: Step, setup: Setup, layout: Layout, shared: CommonModels, site: SiteName
) -> dict[PairsKey, Shape]:
    widths = _widths(setup, layout, shared, site)
    return {w.key: (w.pairs, w.means + w.parameters) for w in widths if w.pairs}


def _common_square(
    step: Step, setup: Setup, layout: Layout, shared: CommonModels, site: SiteName
) -> dict[EstimatorKey, Shape]:
    widths = _widths(setup, layout, shared, site)
    return {w.key.estimator: (w.means + w.parameters,) * 2 for w in widths}


def _pairs_by_parameters(
    step: Step, setup: Setup, layout: Layout, shared: CommonModels, site: SiteName
) -> dict[PairsKey, Shape]:
    widths = _widths(setup, layout, shared, site) if site != layout.target else ()
    return {w.key: (w.pairs, w.parameters) for w in widths if w.parameters}


def _means_by_parameters(
    step: Step, setup: Setup, layout: Layout, shared: CommonModels, site: SiteName
) -> dict[EstimatorKey, Shape]:
    widths = _widths(setup, layout, shared, site) if site != layout.target else ()
    return {w.key.estimator: (w.means, w.parameters) for w in widths if w.parameters}


def _triangles(step: Step, shared: CommonModels, site: SiteName) -> dict[StratumKey, Shape]:
    return {
        StratumKey(key, stratum): (len(penalty) * (len(penalty) + 1) // 2,)
        for key, common in shared.parameters.items()
        for stratum, penalty in enumerate(common.penalty)
        if site in common.sites
    }


def _same_units(step: Step, key: PairsKey, layout: Layout, site: SiteName) -> list[str]:
    return _with_same_units(layout, site)


def _with_same_units(layout: Layout, site: str) -> list[str]:
    own = layout.units_of(site)
    candidates = min((unit.sites for unit in own.values()), key=len, default=(site,))
    return [other for other in candidates if layout.units_of(other) == own]


def _sources(step: Step, key: Hashable, layout: Layout) -> list[str]:
    return layout.sources


def _sharing(step: Step, key: StratumKey, shared: CommonModels) -> tuple[str, ...]:
    return shared.parameters[key.model].sites


@declare
@dataclass(frozen=True, eq=False)
class SumInfluence(Step):
    """Give the cross-products of your rows' influence, and for a sandwich its other parts."""

    centring: dict[CentringKey, Centring]

    pairs = Summed(_PRODUCTS, parts=_pairs_square, form=Gram, thin_entries=True, among=_same_units)
    pairs_with_common = Summed(
        _PRODUCTS, parts=_pairs_by_common, form=Products, thin_entries=True, among=_same_units
    )
    common = Summed(_PRODUCTS, parts=_common_square, form=Gram, thin_entries=True)
    pair_slopes = Summed(
        "derivatives", parts=_pairs_by_parameters, form=Estimated, among=_same_units
    )
    mean_slopes = Summed("derivatives", parts=_means_by_parameters, form=Estimated, among=_sources)
    information = Summed("Hessians", parts=_triangles, form=Estimated, among=_sharing, bounded=True)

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
        for key, spec, estimator in estimators_of(setup, layout):
            if spec.predicted_variance:
                continue
            own = PairsKey.of(key, layout, site)
            if site == layout.target:
                for terms in influences.of_target(spec, estimator, self.centring[CentringKey(key)]):
                    yield from self._products(own, terms)
                continue
            centrings = {
                (each.stage or 0, each.own_stage or 0): centring
                for each, centring in self.centring.items()
                if each.estimator == key
            }
            terms, slopes = influences.of_source(spec, estimator, centrings)
            yield from self._products(own, terms)
            if slopes.size:
                of_pairs, of_means = np.split(slopes, [len(terms.pairs)])
                yield self.pair_slopes(Estimated(of_pairs, terms.patient), own)
                yield self.mean_slopes(Estimated(of_means, terms.patient), key)
            yield from risks_of(terms, spec, shared.columns(spec, estimator), shared, layout, site)

    def _products(self, key: PairsKey, terms: RowTerms) -> Sending:
        yield self.common(Gram(terms.common, terms.patient), key.estimator)
        if len(terms.pairs):
            yield self.pairs(Gram(terms.pairs, terms.patient), key)
            yield self.pairs_with_common(Products(terms.common, terms.pairs, terms.patient), key)


def risks_of(
    terms: RowTerms,
    spec: Specification,
    used: Iterable[NuisanceKey],
    shared: CommonModels,
    layout: Layout,
    site: str,
) -> Sending:
    """A source has them only if the coordinator can read its own cross-products."""
    if len(_with_same_units(layout, site)) > 1:
        return
    patients = np.count_nonzero(terms.pairs.any(axis=0)) if spec.subgroup else len(terms.patient)
    if len(terms.pairs) >= patients > 0:
        within = " in a subgroup" * bool(spec.subgroup)
        yield Risk(
            f"its cross-products have more columns than it has patients{within}, so whoever also "
            "has the other sites' models could test for a member"
        )
    hazards = [key for key in used if key.nuisance.kind in ("hazard", "censoring")]
    if spec.stratified and any(site in shared.parameters[key].sites for key in hazards):
        yield Risk(
            "its cross-products with a shared model's scores are by interval, so they show roughly "
            "the covariates of a patient whose event is alone there. The auto preset avoids that"
        )
