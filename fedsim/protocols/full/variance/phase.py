"""The last round: the joint covariance of every θ, from the sites' cross-products."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.estimand.layout import Layout
from estimators.estimand.subgroup import Subgroup
from estimators.estimand.subgroup_layout import reported_of
from estimators.inference.block_covariance import (
    BlockCovariance,
    Covariance,
    leading_factor,
    target_rank,
)
from estimators.inference.estimate import JointEstimate
from estimators.inference.paths import PathTest
from estimators.inference.repeats import Repeat, combine_repeats
from estimators.methods.base import Centring, Estimator, Solution
from estimators.methods.onestep import OneStep
from estimators.methods.reach import outcome_pairs
from estimators.methods.specification import Specification
from estimators.models.newton import invert
from estimators.nuisances.fitted import NuisanceKey
from estimators.sensitivity.bound import Sensitivity, why_no_bound
from estimators.variance.covariance import (
    Loading,
    OwnProducts,
    assemble,
    unpack,
    with_pairs_by_means,
)
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.steps import Step, Steps
from fedsim.protocols.full.estimates.phase import PointEstimates
from fedsim.protocols.full.estimates.steps.residuals import EstimatorKey
from fedsim.protocols.full.paths.steps import SumPaths
from fedsim.protocols.full.paths.tests import path_tests, tested_arms, warn_of_narrowing
from fedsim.protocols.full.sensitivity.bounds import pool_totals, sensitivities
from fedsim.protocols.full.sensitivity.steps import SumSensitivity
from fedsim.protocols.full.shared_models.common import CommonModels
from fedsim.protocols.full.variance.steps.influence import StratumKey, SumInfluence
from fedsim.protocols.full.variance.steps.predicted import OutcomeKey, PredictVariance
from fedsim.protocols.full.variance.steps.products import (
    COMMON,
    PAIRS,
    PAIRS_WITH_COMMON,
    CentringKey,
    PairsKey,
    estimators_of,
    pairs_of,
)

VARIANCE_STEPS = [SumInfluence]


@declare
@dataclass(frozen=True, eq=False)
class Inference:
    """The estimates by estimator, then the same for each of the layout's subgroups."""

    estimates: dict[str, JointEstimate]
    subgroups: tuple[dict[str, JointEstimate], ...]
    sensitivity: dict[str, Sensitivity]
    paths: dict[str, PathTest]


def estimate_variance(
    federation: Federation,
    setup: Setup,
    layout: Layout,
    shared: CommonModels,
    point: PointEstimates,
    effects: Sequence[str],
) -> Inference:
    solutions = point.solutions
    federation.publish(shared)
    sites = layout.sites
    bounded = tuple(effect for effect in effects if not why_no_bound(setup.specs, effect))
    requests = {site: _steps(setup, layout, point, bounded, site) for site in sites}
    if arms := tested_arms(setup, effects):
        requests |= {site: (*requests[site], SumPaths(arms)) for site in layout.sources}
    replies = federation.ask_each(requests)
    warn_of_narrowing(replies, layout, federation.warn)
    inverses = {model: _inverse_information(replies, shared, model) for model in shared.parameters}
    within = {
        _counterpart(spec, estimator): _within(replies, layout, spec, estimator, shared, inverses)
        for _, spec, estimator in estimators_of(setup, layout)
    }
    repeats: dict[Subgroup | None, dict[str, list[Repeat]]] = {}
    for spec in setup.analyses(layout):
        for estimator in spec.estimators:
            covariance, outcome = within[_counterpart(spec, estimator)]
            theta = solutions[EstimatorKey(spec.number, estimator.name)].theta
            joint = JointEstimate.of(reported_of(layout, spec.subgroup), theta, covariance)
            own_repeats = repeats.setdefault(spec.subgroup, {}).setdefault(estimator.name, [])
            own_repeats.append(
                Repeat(replace(joint, outcome_part=outcome), spec.split, spec.imputation)
            )
    seeded = {each.name: spec.depends_on_seed for spec in setup.specs for each in spec.estimators}
    whole, *subgroups = (
        {name: combine_repeats(own, seeded[name]) for name, own in by_estimator.items()}
        for by_estimator in repeats.values()
    )
    bounds = sensitivities(replies, setup, layout, bounded)
    return Inference(whole, tuple(subgroups), bounds, path_tests(replies, layout, effects))


def _counterpart(spec: Specification, estimator: Estimator) -> Hashable:
    """Alike for all that share a covariance."""
    name = OneStep.name if spec.predicted_variance else estimator.name
    return name, spec.subgroup, spec.split, spec.imputation if spec.has_variance else 0


def _within(
    replies: Replies,
    layout: Layout,
    spec: Specification,
    estimator: Estimator,
    shared: CommonModels,
    inverses: Mapping[NuisanceKey, FloatArray],
) -> tuple[Covariance, BlockCovariance | None]:
    """The covariance within one split and imputation, and if it is known the outcomes' part."""
    key = EstimatorKey(spec.number, estimator.name)
    one_of_each = {PairsKey.of(key, layout, site): site for site in layout.sources}
    pairs: dict[PairsKey, IntArray] = {}
    for site in [next(iter(layout.targets)), *one_of_each.values()]:
        pairs |= pairs_of(layout, key, spec, estimator, site)
    pairs = {own: positions for own, positions in pairs.items() if len(positions)}
    layout = reported_of(layout, spec.subgroup)
    if spec.predicted_variance:
        outcome = _outcome_part(replies, layout, spec)
        return _with_earlier_stages(outcome, replies, layout, key, pairs), outcome
    through = [(place, inverses[m]) for m, place in shared.columns(spec, estimator).items()]
    covariance = _from_influence(replies, layout, key, pairs, through)
    return with_pairs_by_means(covariance, layout) if spec.discreet else covariance, None


def _steps(
    setup: Setup,
    layout: Layout,
    point: PointEstimates,
    bounded: tuple[str, ...],
    site: str,
) -> Steps:
    """What one site is asked: for each kind of variance that is in use, and for the bound."""
    solutions = point.solutions
    specs = setup.analyses(layout)
    empirical: dict[CentringKey, Centring] = {}
    predicted: dict[CentringKey, Centring] = {}
    for key, centring in _centring(setup, layout, solutions, site).items():
        own = predicted if specs[key.estimator.spec].predicted_variance else empirical
        own[key] = centring
    steps: list[Step] = []
    if not all(spec.predicted_variance for spec in specs):
        steps.append(SumInfluence(empirical))
    if any(spec.predicted_variance for spec in specs):
        unit = layout.units_of(site).get(layout.outcome_stage)
        shortfalls = {
            n: each.for_unit(layout, unit) for n, each in point.shortfalls.items() if unit
        }
        steps.append(PredictVariance(predicted, shortfalls))
    if bounded and layout.outcome_stage in layout.units_of(site):
        steps.append(SumSensitivity(bounded, pool_totals(setup, layout, solutions, site)))
    return tuple(steps)


def _from_influence(
    replies: Replies,
    layout: Layout,
    key: EstimatorKey,
    pairs: Mapping[PairsKey, IntArray],
    through: list[tuple[slice, FloatArray]],
) -> FloatArray:
    """`through` has each common model's place among the parameters, and its inverse information."""
    common = [Loading(layout.mean_positions)]
    if through:
        slopes = _slopes(replies, layout, key, pairs)
        loadings = [slopes[:, place] @ inverse for place, inverse in through]
        common.append(Loading(np.arange(layout.size), np.hstack(loadings)))
    width = sum(each.width for each in common)
    products = (_own_products(replies, own, positions, width) for own, positions in pairs.items())
    covariance = assemble(layout.size, products, common, unpack(replies.sum(COMMON, key)))
    for own in (own for own in replies.keys(SumInfluence.with_target) if own.estimator == key):
        both = replies.sum(SumInfluence.with_target, own)
        covariance[pairs[own], : both.shape[1]] += both
        covariance[: both.shape[1], pairs[own]] += both.T
    return covariance


def _own_products(replies: Replies, own: PairsKey, positions: IntArray, width: int) -> OwnProducts:
    """Those with the means are zero if they were withheld."""
    with_common = np.zeros((len(positions), width))
    if own in replies.keys(PAIRS_WITH_COMMON):
        sent = replies.sum(PAIRS_WITH_COMMON, own)
        with_common[:, width - sent.shape[1] :] = sent
    return OwnProducts(Loading(positions), unpack(replies.sum(PAIRS, own)), with_common)


def _outcome_part(replies: Replies, layout: Layout, spec: Specification) -> BlockCovariance:
    """Without the covariance of the pairs with the means."""
    units = () if spec.subgroup else layout.units(layout.outcome_stage)
    keys = {OutcomeKey(spec.number, unit.name): outcome_pairs(layout, unit) for unit in units}
    border = np.zeros((len(layout.mean_positions), layout.size))
    border[:, layout.mean_positions] = replies.sum(PredictVariance.outcome_means, spec.number)
    blocks = tuple(unpack(replies.sum(PredictVariance.outcome, key)) for key in keys)
    return BlockCovariance(tuple(keys.values()), blocks, np.zeros((layout.pair_count, 0)), border)


def _with_earlier_stages(
    outcome: BlockCovariance,
    replies: Replies,
    layout: Layout,
    key: EstimatorKey,
    pairs: Mapping[PairsKey, IntArray],
) -> Covariance:
    """And with the target, which has a factor in place of a block where the pairs are very many."""
    border = outcome.border.copy()
    border[:, layout.mean_positions] += unpack(replies.sum(COMMON, key))
    factor = _target_factor(replies, layout, key.spec)
    in_blocks = [own for own in pairs if own.units or factor is None]
    covariance = BlockCovariance(
        (*outcome.positions, *(pairs[own] for own in in_blocks)),
        (*outcome.blocks, *(unpack(replies.sum(PAIRS, own)) for own in in_blocks)),
        outcome.factor if factor is None else factor,
        border,
    )
    covariance = with_pairs_by_means(covariance, layout)
    return covariance.dense() if factor is None else covariance


def _target_factor(replies: Replies, layout: Layout, spec: int) -> FloatArray | None:
    """One for all of the target's sites, of no higher rank than if they were one."""
    by_site = list(replies.gather(PredictVariance.target_factor, spec).values())
    if len(by_site) < 2:
        return next(iter(by_site), None)
    columns = np.hstack(by_site)
    return leading_factor(columns[:, :0], columns, target_rank(layout.target_rows))


def _centring(
    setup: Setup, layout: Layout, solutions: Mapping[EstimatorKey, Solution], site: str
) -> dict[CentringKey, Centring]:
    """For a sandwich, a site also centres the slopes that other stages' rows have in its models."""
    centring = {}
    for key, _, estimator in estimators_of(setup, layout):
        solution = solutions[key]
        if site in layout.targets:
            size = np.array(float(solution.target_size))
            centring[CentringKey(key)] = Centring(solution.target_centre, size)
        for own_stage, unit in layout.units_of(site).items():
            own = (slice(None), *layout.select(own_stage, unit))
            for stage, whole in solution.centring.items():
                if stage == own_stage or estimator.has_sandwich:
                    centring[CentringKey(key, stage, own_stage)] = Centring(
                        whole.centre[own], whole.scale[own]
                    )
    return centring


def _inverse_information(replies: Replies, shared: CommonModels, model: NuisanceKey) -> FloatArray:
    penalty = shared.parameters[model].penalty
    information = np.diag(penalty.ravel())
    size = penalty.shape[1]
    for stratum in range(len(penalty)):
        if replies.patients(SumInfluence.information, StratumKey(model, stratum)):
            block = slice(stratum * size, (stratum + 1) * size)
            information[block, block] += unpack(
                replies.sum(SumInfluence.information, StratumKey(model, stratum))
            )
    return invert(information)


def _slopes(
    replies: Replies, layout: Layout, key: EstimatorKey, pairs: Mapping[PairsKey, IntArray]
) -> FloatArray:
    """∂(estimates)/∂(common parameters)."""
    of_means = replies.sum(SumInfluence.mean_slopes, key)
    slopes = np.zeros((layout.size, of_means.shape[1]))
    slopes[layout.mean_positions] = of_means
    for own, positions in pairs.items():
        if own.units:  # the target has none
            slopes[positions] += replies.sum(SumInfluence.pair_slopes, own)
    return slopes
