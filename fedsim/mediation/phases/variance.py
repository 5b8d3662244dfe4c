"""The last round: the joint covariance of every θ, from the sites' cross-products."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from estimators.arrays import FloatArray
from estimators.covariance import Loading, assemble, unpack
from estimators.fitted import NuisanceKey
from estimators.inference.estimate import JointEstimate, average_splits
from estimators.influence import direct_positions, scored_models
from estimators.layout import Layout
from estimators.methods.base import Centring, Estimator, Solution
from estimators.newton import invert
from estimators.specification import Specification
from fedsim.kernel.federation import Federation
from fedsim.kernel.replies import Replies
from fedsim.mediation.facts import Setup
from fedsim.mediation.phases.shared_models import JointParameters
from fedsim.mediation.steps.sum_influence import CentringKey, InfluenceKey, SumInfluence
from fedsim.mediation.steps.sum_residuals import EstimatorKey

VARIANCE_STEPS = [SumInfluence]

_NO_LOADING = Loading(None, np.zeros(0, dtype=np.int64), np.zeros((0, 0)))


def estimate_variance(
    federation: Federation,
    setup: Setup,
    layout: Layout,
    shared: Sequence[JointParameters],
    solutions: Mapping[EstimatorKey, Solution],
) -> dict[str, JointEstimate]:
    sites = [layout.target, *layout.sources]
    replies = federation.ask_each({site: _request(layout, solutions, site) for site in sites})
    parameters = [*shared, *_local_parameters(replies)]
    splits: dict[str, list[JointEstimate]] = {}
    for spec in setup.specs:
        for estimator in spec.estimators:
            through_models = _model_loadings(replies, layout, parameters, spec, estimator)
            blocks = _blocks(replies, layout, spec, estimator, through_models)
            theta = solutions[EstimatorKey(spec.number, estimator.name)].theta
            estimate = JointEstimate.of(layout, theta, assemble(layout.size, blocks))
            splits.setdefault(estimator.name, []).append(estimate)
    return {name: average_splits(each) for name, each in splits.items()}


def _request(layout: Layout, solutions: Mapping[EstimatorKey, Solution], site: str) -> SumInfluence:
    centring = {}
    for key, solution in solutions.items():
        if site == layout.target:
            rows = np.array(float(layout.target_rows))
            centring[CentringKey(key, None)] = Centring(solution.target_centre, rows)
        for stage, unit in layout.units_of(site).items():
            if whole := solution.centring.get(stage):
                own = (slice(None), *layout.select(stage, unit))
                centring[CentringKey(key, stage)] = Centring(whole.centre[own], whole.scale[own])
    return SumInfluence(centring)


def _local_parameters(replies: Replies) -> list[JointParameters]:
    """The parametric models that a site fitted alone."""
    return [
        JointParameters(penalty, {key: np.arange(len(penalty))})
        for penalties in replies.gather_all(SumInfluence.penalty).values()
        for key, penalty in penalties.items()
    ]


def _blocks(
    replies: Replies,
    layout: Layout,
    spec: Specification,
    estimator: Estimator,
    through_models: Mapping[NuisanceKey, Loading],
) -> Iterator[tuple[list[Loading], FloatArray]]:
    """For each set of sites with the same units: how its terms move θ, and their cross-products."""
    name = EstimatorKey(spec.number, estimator.name)
    sites = {InfluenceKey.of(name, layout, site): site for site in [layout.target, *layout.sources]}
    for key, site in sites.items():
        direct = Loading("direct", direct_positions(layout, spec, estimator, site), None)
        scored = scored_models(layout, spec, estimator, site)
        loadings = [direct, *(through_models.get(model, _NO_LOADING) for model in scored)]
        yield loadings, unpack(replies.sum(SumInfluence.influence, key))


def _model_loadings(
    replies: Replies,
    layout: Layout,
    parameters: Sequence[JointParameters],
    spec: Specification,
    estimator: Estimator,
) -> dict[NuisanceKey, Loading]:
    """(∂θ/∂β) · information⁻¹ for each model that the estimator's sandwich allows for."""
    if not estimator.parametric:
        return {}
    slopes, found = _slopes(replies, layout, spec, estimator), {}
    by_stratum: dict[NuisanceKey, list[FloatArray]] = {}
    for key in replies.keys(SumInfluence.information):
        by_stratum.setdefault(key.model, []).append(replies.sum(SumInfluence.information, key))
    needed = {need.nuisance for need in estimator.needs(spec)}
    for joint in parameters:
        if not any(key.spec == spec.number and key.nuisance in needed for key in joint.positions):
            continue
        information, count = np.diag(joint.penalty), len(joint.penalty)
        positions, lines = [_NO_LOADING.positions], [np.zeros((0, count))]
        for model, own in joint.positions.items():
            start = 0
            for block in map(unpack, by_stratum[model]):
                place, start = own[start : start + len(block)], start + len(block)
                information[np.ix_(place, place)] += block
            for slope in slopes.get(model, []):
                positions.append(slope.positions)
                lines.append(np.zeros((len(slope.positions), count)))
                lines[-1][:, own] = slope.matrix
        whole = Loading(None, np.concatenate(positions), np.vstack(lines) @ invert(information))
        whole = whole.sorted()
        assert whole.matrix is not None
        for model, own in joint.positions.items():
            found[model] = replace(whole, name=model, matrix=whole.matrix[:, own])
    return found


def _slopes(
    replies: Replies, layout: Layout, spec: Specification, estimator: Estimator
) -> dict[NuisanceKey, list[Loading]]:
    """∂(estimates)/∂β for each model; one part for each θ and each stage at which it serves."""
    units = [{unit.name: unit for unit in layout.units(stage)} for stage in layout.stages]
    totals: dict[tuple[NuisanceKey, int | None], FloatArray] = {}
    for key in replies.keys(SumInfluence.slopes):
        if key.estimator != estimator.name or key.model.spec != spec.number:
            continue
        values = replies.sum(SumInfluence.slopes, key)
        values = values.reshape(*values.shape[: len(layout.shape) + 2], -1)
        of_model = key.model_stage
        if (key.model, of_model) not in totals:
            shape = layout.shape if of_model is None else layout.shape_at(of_model)
            totals[key.model, of_model] = np.zeros((len(values), *shape, *values.shape[-2:]))
        same_axis = of_model is not None and layout.axes[of_model] == layout.axes[key.stage]
        own = (
            layout.every_unit if same_axis else layout.select(key.stage, units[key.stage][key.unit])
        )
        totals[key.model, of_model][:, *own] += values
    found: dict[NuisanceKey, list[Loading]] = {}
    for (model, stage), total in totals.items():
        own = (
            layout.every_unit
            if stage is None
            else layout.select(stage, units[stage][str(model.unit)])
        )
        found.setdefault(model, []).extend(
            Loading(model, layout.positions(index, own), layout.reported(values, own))
            for index, values in enumerate(total)
        )
    return found
