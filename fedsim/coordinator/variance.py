"""The last round: the joint covariance of every θ, from each site's Gram matrix."""

from collections.abc import Iterator

import numpy as np

from estimators.arrays import FloatArray
from estimators.borrowing import borrowing_maps
from estimators.covariance import Loading, assemble, unpack
from estimators.inference.estimate import Thetas, average_splits
from estimators.models.linear import Linear
from estimators.newton import invert
from estimators.prediction import Key
from estimators.sandwich import linear_pieces, parameter_count
from fedsim.coordinator.run import Run
from fedsim.protocol.messages import Spread, Summaries


def estimate_variance(run: Run) -> None:
    chain = run.board.chain
    replies = run.ask({site: _request(run, site) for site in [run.job.target, *run.sources]})
    splits: dict[str, list[Thetas]] = {}
    for number, _, estimator in run.board.estimators():
        covariance = assemble(chain.size, _blocks(run, replies, number, estimator))
        value = chain.vector(run.findings.solutions[number, estimator].theta)
        splits.setdefault(estimator, []).append(
            Thetas(chain.thetas, chain.shape[::-1], value, covariance)
        )
    run.estimates = {estimator: average_splits(each) for estimator, each in splits.items()}


def _request(run: Run, site: str) -> Spread:
    chain, places = run.board.chain, run.board.plan.places(site)
    centring: dict[Key, tuple[FloatArray, FloatArray]] = {}
    for key, solution in run.findings.solutions.items():
        if site == run.job.target:
            centring[*key, None] = solution.target_centre, np.array(float(chain.target_rows))
        for stage in places.keys() & solution.centres.keys():
            own = (slice(None), *chain.select(stage, places[stage]))
            centring[*key, stage] = solution.centres[stage][own], solution.scales[stage][own]
    return Spread(centring)


def _blocks(
    run: Run, replies: dict[str, Summaries], number: int, estimator: str
) -> Iterator[tuple[list[Loading], FloatArray]]:
    board = run.board
    slopes = _derivatives(run, replies, number, estimator)
    loadings: dict[Key, Loading] = {}
    for site, reply in replies.items():
        cells = board.direct_cells(board.setup.recipes[number], estimator, site)
        own = [Loading("direct", cells, None)]
        for key in board.scored_models(number, estimator, site):
            if key not in loadings:
                loadings |= _score_loadings(run, replies, key, slopes)
            own.append(loadings[key])
        yield own, unpack(reply.statistics["gram", number, estimator].values)


def _derivatives(
    run: Run, replies: dict[str, Summaries], number: int, estimator: str
) -> dict[Key, list[Loading]]:
    """∂(cells)/∂β for each model, summed over sites; one part for each stage that it serves."""
    chain, plan = run.board.chain, run.board.plan
    totals: dict[tuple[Key, int | None], FloatArray] = {}
    for site, reply in replies.items():
        places = plan.places(site)
        for key, statistic in reply.statistics.items():
            if key[:2] != ("derivative", estimator) or key[2][0] != number:
                continue
            model, stage, unit_stage = key[2:]
            if (model, unit_stage) not in totals:
                shape = (*chain.shape_of(chain.select(unit_stage)), *statistic.values.shape[-2:])
                totals[model, unit_stage] = np.zeros((len(chain.thetas), *shape))
            own = chain.select(stage, 0 if stage == unit_stage else places[stage])
            totals[model, unit_stage][:, *own] += statistic.values
    result: dict[Key, list[Loading]] = {}
    for (model, stage), total in totals.items():
        chosen = (
            chain.select()
            if stage is None
            else chain.select(stage, chain.stages[stage].index(model[3]))
        )
        for theta, values in enumerate(total):
            part = Loading(model, chain.cells(theta, chosen), chain.to_cells(values, chosen))
            result.setdefault(model, []).append(part)
    return result


def _score_loadings(
    run: Run, replies: dict[str, Summaries], key: Key, slopes: dict[Key, list[Loading]]
) -> dict[Key, Loading]:
    """(∂θ/∂β) · information⁻¹ for one model, or for all that it was fitted together with."""
    units = run.findings.borrowers.get(key[:3], ())
    keys = [(*key[:3], unit) for unit in units] if key[3:] and key[3] in units else [key]
    model = run.board.parametric_model(key)
    maps = _maps(run, key, len(keys))
    count = maps.shape[2]
    if not count:
        return {k: Loading(k, np.zeros(0, dtype=np.int64), np.zeros((0, 0))) for k in keys}
    pieces = (
        [model] if isinstance(model, Linear) else [linear for _, linear, _ in linear_pieces(model)]
    )
    penalty = np.concatenate([piece.penalty for piece in pieces])
    information = np.diag(penalty[maps.max(axis=0).argmax(axis=0)])
    cells, rows = [np.zeros(0, dtype=np.int64)], [np.zeros((0, count))]
    for own, to_own in zip(keys, maps, strict=True):
        sent = [
            r.statistics["information", own].values
            for r in replies.values()
            if ("information", own) in r.statistics
        ]
        information += to_own.T @ unpack(np.sum(sent, axis=0)) @ to_own
        for part in slopes.get(own, []):
            assert part.matrix is not None
            cells.append(part.cells)
            rows.append(part.matrix @ to_own)
    whole = Loading(key, np.concatenate(cells), np.vstack(rows) @ invert(information)).sorted()
    assert whole.matrix is not None
    return {k: Loading(k, whole.cells, whole.matrix @ m.T) for k, m in zip(keys, maps, strict=True)}


def _maps(run: Run, key: Key, sites: int) -> FloatArray:
    """(sites, own parameters, shared parameters), over all pieces of a model."""
    model = run.board.parametric_model(key)
    count = parameter_count(model)
    if sites == 1 or not count:
        return np.tile(np.eye(count), (sites, 1, 1))
    columns, blocks = model.pieces.columns(run.board.setup.columns), []
    for _, linear, place in linear_pieces(model):
        maps = borrowing_maps(linear.terms, columns, sites)
        blocks.append(np.zeros((sites, count, maps.shape[2])))
        blocks[-1][:, place] = maps
    return np.concatenate(blocks, axis=2)
