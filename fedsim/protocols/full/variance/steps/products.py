"""The cross-products of influence, to which either kind of variance adds.

A site has a few pairs to itself, or to its pool, so their cross-products are its own. The means
and the scores of shared models are common to all sites, and theirs are needed only in total. The
products of a site's pairs with the means would give its own curve, so `auto` does without them.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from estimators.arrays import IntArray
from estimators.estimand.layout import Layout
from estimators.estimand.subgroup_layout import reported_of
from estimators.inference.block_covariance import MOST_DENSE
from estimators.methods.base import Centring, Estimator
from estimators.methods.onestep import OneStep
from estimators.methods.reach import own_pairs, target_pairs
from estimators.methods.specification import Specification
from estimators.nuisances.fitted import NuisanceKey
from fedsim.disclosure.outcomes import ENDPOINTS
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Gram, Products
from fedsim.kernel.steps import Risk, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.full.estimates.steps.residuals import EstimatorKey
from fedsim.protocols.full.shared_models.common import CommonModels
from fedsim.protocols.full.variance.steps.row_influence import Centrings, RowTerms

PRODUCTS = "cross-products"


@declare
@dataclass(frozen=True)
class CentringKey:
    """A stage's, for the pairs of the site's unit at `own_stage`. The target's has neither."""

    estimator: EstimatorKey
    stage: int | None = None
    own_stage: int | None = None


def centrings_of(centring: Mapping[CentringKey, Centring], estimator: EstimatorKey) -> Centrings:
    return {
        (key.stage, key.own_stage): each
        for key, each in centring.items()
        if key.estimator == estimator and key.stage is not None and key.own_stage is not None
    }


@declare
@dataclass(frozen=True)
class PairsKey:
    """`units` holds a site's unit at each stage, or None. Sites that agree in it add up,
    and so do those of one of the layout's `variance_groups`.

    For what a site gives as part of the target, it has no units at all.
    """

    estimator: EstimatorKey
    units: tuple[str | None, ...]

    @classmethod
    def of(cls, estimator: EstimatorKey, layout: Layout, site: str) -> "PairsKey":
        own = layout.units_of(layout.variance_groups.get(site, (site,))[0])
        return cls(estimator, tuple(own[j].name if j in own else None for j in layout.stages))

    @classmethod
    def of_target(cls, estimator: EstimatorKey) -> "PairsKey":
        return cls(estimator, ())


class Widths(NamedTuple):
    """For one estimator, and one site as a source or in the target: its pairs, the means, and the
    common parameters."""

    key: PairsKey
    pairs: int
    means: int
    parameters: int
    beside_pairs: int  # the last of the common terms, whose products with the pairs are sent
    is_factor: bool  # the pairs' cross-products are too many, and a factor stands for them


def estimators_of(
    setup: Setup, layout: Layout
) -> Iterator[tuple[EstimatorKey, Specification, Estimator]]:
    """Those that have a variance of their own. A predicted one stands under the one-step's key."""
    for spec in (spec for spec in setup.analyses(layout) if spec.has_variance):
        for estimator in (OneStep(),) if spec.predicted_variance else spec.estimators:
            yield EstimatorKey(spec.number, estimator.name), spec, estimator


def pairs_of(
    layout: Layout, key: EstimatorKey, spec: Specification, estimator: Estimator, site: str
) -> dict[PairsKey, IntArray]:
    """Those that a site's rows enter directly: as the target's, and as a source's."""
    layout = reported_of(layout, spec.subgroup)
    found = {}
    if site in layout.targets:
        found[PairsKey.of_target(key)] = target_pairs(layout, spec, estimator)
    if layout.units_of(site):
        found[PairsKey.of(key, layout, site)] = own_pairs(layout, spec, site)
    return found


class Centred(Protocol):
    """A step that adds to the cross-products."""

    def estimators(
        self, setup: Setup, layout: Layout
    ) -> Iterator[tuple[EstimatorKey, Specification, Estimator]]: ...


def widths(
    step: Centred, setup: Setup, layout: Layout, shared: CommonModels, site: str
) -> Iterator[Widths]:
    """For each estimator that the step is asked about."""
    for key, spec, estimator in step.estimators(setup, layout):
        reported = reported_of(layout, spec.subgroup)
        means = len(reported.mean_positions)
        for own, pairs in pairs_of(layout, key, spec, estimator, site).items():
            is_factor = spec.predicted_variance and not own.units and reported.size > MOST_DENSE
            parameters = shared.width(spec, estimator)
            beside = parameters + means * (not spec.discreet)
            yield Widths(own, len(pairs), means, parameters, beside, is_factor)


def _pairs_square(
    step: Centred, setup: Setup, layout: Layout, shared: CommonModels, site: SiteName
) -> dict[PairsKey, Shape]:
    own = widths(step, setup, layout, shared, site)
    return {w.key: (w.pairs, w.pairs) for w in own if w.pairs and not w.is_factor}


def _pairs_by_common(
    step: Centred, setup: Setup, layout: Layout, shared: CommonModels, site: SiteName
) -> dict[PairsKey, Shape]:
    own = widths(step, setup, layout, shared, site)
    return {w.key: (w.pairs, w.beside_pairs) for w in own if w.pairs and w.beside_pairs}


def _common_square(
    step: Centred, setup: Setup, layout: Layout, shared: CommonModels, site: SiteName
) -> dict[EstimatorKey, Shape]:
    own = widths(step, setup, layout, shared, site)
    return {w.key.estimator: (w.means + w.parameters,) * 2 for w in own}


def same_units(step: Step, key: PairsKey, layout: Layout, site: SiteName) -> list[str]:
    return _with_same_units(layout, site) if key.units else list(layout.targets)


def _with_same_units(layout: Layout, site: str) -> list[str]:
    if site in layout.variance_groups:
        return list(layout.variance_groups[site])
    own = layout.units_of(site)
    candidates = min((unit.sites for unit in own.values()), key=len, default=(site,))
    return [other for other in candidates if layout.units_of(other) == own]


def _of_pairs(step: Step, key: PairsKey) -> tuple[str, ...]:
    """What a site gives as part of the target rests on no outcome."""
    return ENDPOINTS if key.units else ()


PAIRS = Summed(
    PRODUCTS,
    parts=_pairs_square,
    form=Gram,
    thin_entries=True,
    among=same_units,
    outcomes=_of_pairs,
)
PAIRS_WITH_COMMON = Summed(
    PRODUCTS,
    parts=_pairs_by_common,
    form=Products,
    thin_entries=True,
    among=same_units,
    outcomes=_of_pairs,
)
COMMON = Summed(PRODUCTS, parts=_common_square, form=Gram, thin_entries=True)


def cross_products(key: PairsKey, terms: RowTerms, withheld: int) -> Sending:
    yield COMMON(Gram(terms.common, terms.patient), key.estimator)
    yield from products_of_pairs(key, terms, withheld)


def products_of_pairs(key: PairsKey, terms: RowTerms, withheld: int) -> Sending:
    """With each other, and with all but the first `withheld` of the common terms."""
    if len(terms.pairs):
        yield PAIRS(Gram(terms.pairs, terms.patient), key)
        if len(common := terms.common[withheld:]):
            yield PAIRS_WITH_COMMON(Products(common, terms.pairs, terms.patient), key)


def means_withheld(layout: Layout, spec: Specification) -> int:
    return len(reported_of(layout, spec.subgroup).mean_positions) if spec.discreet else 0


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
    if len(terms.pairs) >= len(terms.patient):
        yield Risk(
            "its cross-products have more columns than it has patients, so whoever also "
            "has the other sites' models could test for a member"
        )
    hazards = [key for key in used if key.nuisance.kind in ("hazard", "censoring")]
    if (
        len(terms.pairs)
        and spec.stratified
        and any(site in shared.parameters[key].sites for key in hazards)
    ):
        yield Risk(
            "its cross-products with a shared model's scores are by interval, so they show roughly "
            "the covariates of a patient whose event is alone there. The auto preset avoids that"
        )
