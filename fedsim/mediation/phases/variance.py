"""The last round: the joint covariance of every θ, from the sites' cross-products."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.covariance import Loading, OwnProducts, assemble, unpack
from estimators.fitted import NuisanceKey
from estimators.inference.block_covariance import BlockCovariance, Covariance
from estimators.inference.estimate import JointEstimate
from estimators.inference.repeats import Repeat, combine_repeats
from estimators.influence import outcome_pairs, own_pairs
from estimators.layout import Layout
from estimators.methods.base import Centring, Solution
from estimators.newton import invert
from estimators.predicted_variance import in_order_of_horizons
from estimators.sensitivity import Sensitivity, why_no_bound
from estimators.subgroup import Subgroup
from fedsim.kernel.codec import declare
from fedsim.kernel.federation import Federation
from fedsim.kernel.replies import Replies
from fedsim.mediation.facts import CommonModels, Setup
from fedsim.mediation.phases.sensitivity import pool_totals, sensitivities
from fedsim.mediation.steps.predict_variance import OutcomeKey, PredictVariance
from fedsim.mediation.steps.sum_influence import (
    CentringKey,
    PairsKey,
    StratumKey,
    SumInfluence,
    estimators_of,
)
from fedsim.mediation.steps.sum_residuals import EstimatorKey
from fedsim.mediation.steps.sum_sensitivity import SumSensitivity

VARIANCE_STEPS = [SumSensitivity]


@declare
@dataclass(frozen=True, eq=False)
class Inference:
    """The estimates by estimator, then the same for each of the layout's subgroups."""

    estimates: dict[str, JointEstimate]
    subgroups: tuple[dict[str, JointEstimate], ...]
    sensitivity: dict[str, Sensitivity]


def estimate_variance(
    federation: Federation,
    setup: Setup,
    layout: Layout,
    shared: CommonModels,
    solutions: Mapping[EstimatorKey, Solution],
    effects: Sequence[str],
) -> Inference:
    federation.publish(shared)
    sites = [layout.target, *layout.sources]
    bounded = tuple(effect for effect in effects if not why_no_bound(setup.specs, effect))
    requests = {
        site: SumSensitivity(
            _centring(setup, layout, solutions, site),
            bounded,
            pool_totals(setup, layout, solutions, site) if bounded else None,
        )
        for site in sites
    }
    replies = federation.ask_each(requests)
    inverses = {model: _inverse_information(replies, shared, model) for model in shared.parameters}
    repeats: dict[Subgroup | None, dict[str, list[Repeat]]] = {}
    for key, spec, estimator in estimators_of(setup, layout):
        one_of_each = {PairsKey.of(key, layout, site): site for site in sites}
        pairs = {own: own_pairs(layout, spec, estimator, site) for own, site in one_of_each.items()}
        outcome = _outcome_part(replies, layout, spec.number) if spec.predicted_variance else None
        if outcome:
            covariance = _with_earlier_stages(outcome, replies, layout, key, pairs)
        else:
            through = [(place, inverses[m]) for m, place in shared.columns(spec, estimator).items()]
            covariance = _from_influence(replies, layout, key, pairs, through)
        for each in spec.estimators if spec.predicted_variance else [estimator]:
            theta = solutions[EstimatorKey(spec.number, each.name)].theta
            joint = replace(JointEstimate.of(layout, theta, covariance), outcome_part=outcome)
            own_repeats = repeats.setdefault(spec.subgroup, {}).setdefault(each.name, [])
            own_repeats.append(Repeat(joint, spec.split, spec.imputation))
    seeded = {each.name: spec.depends_on_seed for spec in setup.specs for each in spec.estimators}
    whole, *subgroups = (
        {name: combine_repeats(own, seeded[name]) for name, own in by_estimator.items()}
        for by_estimator in repeats.values()
    )
    return Inference(whole, tuple(subgroups), sensitivities(replies, setup, layout, bounded))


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
    products = (
        OwnProducts(
            Loading(positions),
            unpack(replies.sum(SumInfluence.pairs, own)),
            replies.sum(SumInfluence.pairs_with_common, own),
        )
        for own, positions in pairs.items()
        if len(positions)
    )
    return assemble(layout.size, products, common, unpack(replies.sum(SumInfluence.common, key)))


def _outcome_part(replies: Replies, layout: Layout, spec: int) -> BlockCovariance:
    units = layout.units(layout.outcome_stage)
    keys = {OutcomeKey(spec, unit.name): outcome_pairs(layout, unit) for unit in units}
    sent = set(replies.keys(PredictVariance.outcome))  # a source may withhold a subgroup
    keys = {key: positions for key, positions in keys.items() if key in sent}
    border = np.zeros((len(layout.mean_positions), layout.size))
    over_time = replies.sum(PredictVariance.outcome_means, spec)
    border[:, layout.mean_positions] = in_order_of_horizons(over_time, len(layout.horizons))
    for key, positions in keys.items():
        border[:, positions] = replies.sum(PredictVariance.outcome_with_means, key).T
    blocks = tuple(unpack(replies.sum(PredictVariance.outcome, key)) for key in keys)
    return BlockCovariance(
        tuple(keys.values()), blocks, np.zeros((layout.mean_positions[0], 0)), border
    )


def _with_earlier_stages(
    outcome: BlockCovariance,
    replies: Replies,
    layout: Layout,
    key: EstimatorKey,
    pairs: Mapping[PairsKey, IntArray],
) -> Covariance:
    """And with the target, which has a factor in place of a block where the pairs are very many."""
    pairs, border = {own: each for own, each in pairs.items() if len(each)}, outcome.border.copy()
    border[:, layout.mean_positions] += unpack(replies.sum(SumInfluence.common, key))
    for own, positions in pairs.items():
        border[:, positions] += replies.sum(SumInfluence.pairs_with_common, own).T
    factor = replies.gather(PredictVariance.target_factor, key.spec).get(layout.target)
    in_blocks = [own for own in pairs if any(own.units) or factor is None]
    covariance = BlockCovariance(
        (*outcome.positions, *(pairs[own] for own in in_blocks)),
        (*outcome.blocks, *(unpack(replies.sum(SumInfluence.pairs, own)) for own in in_blocks)),
        outcome.factor if factor is None else factor,
        border,
    )
    return covariance.dense() if factor is None else covariance


def _centring(
    setup: Setup, layout: Layout, solutions: Mapping[EstimatorKey, Solution], site: str
) -> dict[CentringKey, Centring]:
    """For a sandwich, a site also centres the slopes that other stages' rows have in its models."""
    centring = {}
    for key, _, estimator in estimators_of(setup, layout):
        solution = solutions[key]
        if site == layout.target:
            rows = np.array(float(solution.target_rows))
            centring[CentringKey(key)] = Centring(solution.target_centre, rows)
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
    information, size = np.diag(penalty.ravel()), penalty.shape[1]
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
        if any(own.units):  # the target has none
            slopes[positions] += replies.sum(SumInfluence.pair_slopes, own)
    return slopes
