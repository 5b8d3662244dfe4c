"""The last round: the joint covariance of every θ, from the sites' cross-products."""

from collections.abc import Mapping

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.covariance import Loading, OwnProducts, assemble, unpack
from estimators.fitted import NuisanceKey
from estimators.inference.estimate import JointEstimate, average_splits
from estimators.influence import own_pairs
from estimators.layout import Layout
from estimators.methods.base import Centring, Solution
from estimators.methods.catalogue import ESTIMATORS
from estimators.newton import invert
from fedsim.kernel.federation import Federation
from fedsim.kernel.replies import Replies
from fedsim.mediation.facts import CommonModels, Setup
from fedsim.mediation.steps.sum_influence import (
    CentringKey,
    PairsKey,
    StratumKey,
    SumInfluence,
    estimators_of,
)
from fedsim.mediation.steps.sum_residuals import EstimatorKey

VARIANCE_STEPS = [SumInfluence]


def estimate_variance(
    federation: Federation,
    setup: Setup,
    layout: Layout,
    shared: CommonModels,
    solutions: Mapping[EstimatorKey, Solution],
) -> dict[str, JointEstimate]:
    federation.publish(shared)
    sites = [layout.target, *layout.sources]
    replies = federation.ask_each({site: _request(layout, solutions, site) for site in sites})
    inverses = {model: _inverse_information(replies, shared, model) for model in shared.parameters}
    splits: dict[str, list[JointEstimate]] = {}
    for key, spec, estimator in estimators_of(setup):
        one_of_each = {PairsKey.of(key, layout, site): site for site in sites}
        pairs = {own: own_pairs(layout, spec, estimator, site) for own, site in one_of_each.items()}
        common = [Loading(layout.mean_positions)]
        if columns := shared.columns(spec, estimator):
            slopes = _slopes(replies, layout, key, pairs)
            through = [slopes[:, place] @ inverses[model] for model, place in columns.items()]
            common.append(Loading(np.arange(layout.size), np.hstack(through)))
        products = (
            OwnProducts(
                Loading(positions),
                unpack(replies.sum(SumInfluence.pairs, own)),
                replies.sum(SumInfluence.pairs_with_common, own),
            )
            for own, positions in pairs.items()
            if len(positions)
        )
        covariance = assemble(
            layout.size, products, common, unpack(replies.sum(SumInfluence.common, key))
        )
        estimate = JointEstimate.of(layout, solutions[key].theta, covariance)
        splits.setdefault(estimator.name, []).append(estimate)
    return {name: average_splits(each) for name, each in splits.items()}


def _request(layout: Layout, solutions: Mapping[EstimatorKey, Solution], site: str) -> SumInfluence:
    """For a sandwich, a site also centres the slopes that other stages' rows have in its models."""
    centring = {}
    for key, solution in solutions.items():
        if site == layout.target:
            rows = np.array(float(layout.target_rows))
            centring[CentringKey(key)] = Centring(solution.target_centre, rows)
        for own_stage, unit in layout.units_of(site).items():
            own = (slice(None), *layout.select(own_stage, unit))
            for stage, whole in solution.centring.items():
                if stage == own_stage or ESTIMATORS[key.estimator].parametric:
                    centring[CentringKey(key, stage, own_stage)] = Centring(
                        whole.centre[own], whole.scale[own]
                    )
    return SumInfluence(centring)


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
