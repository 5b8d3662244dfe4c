"""The shape of every statistic that a site may send.

Shapes come from the board alone, so no length can follow a site's row count.
"""

from math import prod

from estimators.nuisance import history
from estimators.oneshot import bases
from estimators.prediction import Key
from estimators.sandwich import parameter_count
from estimators.targeting import reaching
from fedsim.protocol import messages as m
from fedsim.protocol.board import Board

Shape = tuple[int, ...]


def declared_shape(request: m.Request, key: Key, board: Board, site: str) -> Shape | None:
    """The shape of a statistic in the reply to a request, or None if it has no place there."""
    match request, key:
        case m.FitLocal(), ("loss", int(), str(), int(), bool()):
            return ()
        case m.Differentiate() | m.Descend(), ("loss", int()):
            return ()
        case m.Differentiate() | m.Descend(), ("gradient", problem):
            return board.problem(problem).shape
        case m.Descend(), ("update", problem):
            return board.problem(problem).shape
        case m.Differentiate(), ("hessian", problem):
            return _packed(prod(board.problem(problem).shape))
        case m.Regress(), _:
            return _regression(request, key, board, site)
        case m.Target(stage), ("epsilon", int(), int()):
            by_interval = (board.setup.intervals,) * (stage == board.chain.outcome_stage)
            return _cells(board, site, stage) + by_interval
        case m.Fluctuate(stage, interval), ("sums", int(), int()):
            horizons = board.chain.horizons[reaching(board.chain.horizons, interval or 0)]
            return (4, *_cells(board, site, stage)[:-1], len(horizons))
        case m.Total(), _:
            return _total(key, board, site)
        case m.Spread(), _:
            return _spread(key, board, site)
        case m.AnswerOnce(), _:
            return _once(key, board, site)
    return None


def _packed(size: int) -> Shape:
    return (size * (size + 1) // 2,)


def _cells(board: Board, site: str, stage: int | None) -> Shape:
    chain = board.chain
    selection = (
        chain.select() if stage is None else chain.select(stage, board.plan.places(site)[stage])
    )
    return (*chain.shape_of(selection), len(chain.horizons))


def _regression(request: m.Regress, key: Key, board: Board, site: str) -> Shape | None:
    def terms(number: int, stage: int) -> int:
        serves = stage in board.plan.places(site)
        unit = board.plan.unit(site, stage) if serves else board.chain.stages[stage][0]
        return len(board.nested_terms(board.setup.recipes[number], stage, unit))

    stage = request.stage
    match key:
        case ("loss", int(), int(), bool()):
            return ()
        case ("mean", number):
            return (terms(number, 0),)
        case ("gram", number, 0 | 1):
            return (terms(number, stage), terms(number, stage))
        case ("carry", number, 0 | 1):
            return (terms(number, stage), terms(number, stage + 1))
        case ("cross", number, tuple()):
            first = stage if request.kind == "nested" else 0
            return (prod(_cells(board, site, stage)[first:]), terms(number, stage))
    return None


def _total(key: Key, board: Board, site: str) -> Shape | None:
    covariates = len(history(board.chain.columns, 0))
    match key:
        case ("plug_in", int(), str()):
            return (len(board.chain.thetas), *_cells(board, site, None))
        case ("sums", int(), str(), stage, int()):
            return (2, *_cells(board, site, stage))
        case ("weights", int(), stage, int()):
            return (3, *_cells(board, site, stage)[:-1])
        case ("balance", int(), int(), int()) | ("moments",):
            return (2, covariates)
    return None


def _spread(key: Key, board: Board, site: str) -> Shape | None:
    match key:
        case ("gram", number, estimator):
            direct = board.direct_cells(board.setup.recipes[number], estimator, site)
            models = map(board.parametric_model, board.scored_models(number, estimator, site))
            return _packed(len(direct) + sum(map(parameter_count, models)))
        case ("information", model):
            return _packed(parameter_count(board.parametric_model(model)))
        case ("derivative", str(), model, stage, unit_stage):
            shape = list(_cells(board, site, stage))
            if unit_stage is not None:
                shape[unit_stage] = 1
            return (len(board.chain.thetas), *shape, parameter_count(board.parametric_model(model)))
    return None


def _once(key: Key, board: Board, site: str) -> Shape | None:
    psi, phi = map(len, bases(board.chain))
    horizons = len(board.chain.horizons)
    widths = {0: 2 * phi, 1: 2 * horizons * phi}
    shapes = {
        ("mean",): (psi,),
        ("covariance",): (psi, psi),
        ("projection",): (2, phi, psi),
        ("slopes",): (2, horizons, phi),
        ("gram",): _packed(sum(widths[stage] for stage in board.plan.places(site))),
    }
    return shapes.get(key)
