"""Models fitted across sites: U and V, a pool's nuisances, and those that borrow strength.

They are GLMs on a basis fixed in advance, which cannot overfit as an adaptive learner can, so
they are fitted once on all rows and serve every fold.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from estimators.borrowing import borrowing_maps
from estimators.learners.glm import MOST_STEPS, Glm, across_sites
from estimators.learners.stepwise import Stepwise
from estimators.models.base import Model
from estimators.models.basis import linear, with_role
from estimators.models.linear import Linear
from estimators.nuisance import Pieces, Piecewise, cut, history
from estimators.recipe import Nuisance
from fedsim.coordinator.budget import allowance, spend
from fedsim.coordinator.local_models import audience, record_loss
from fedsim.coordinator.optimizers.fedavg import FedAvg, descend
from fedsim.coordinator.optimizers.newton import newton
from fedsim.coordinator.optimizers.scaffold import Scaffold
from fedsim.coordinator.optimizers.task import Optimum, Task
from fedsim.coordinator.run import Run
from fedsim.errors import InputError
from fedsim.protocol.board import Problem


@dataclass
class _Shared:
    """One nuisance for some units, with the number of the task for each piece."""

    number: int
    nuisance: Nuisance
    units: tuple[str, ...]
    pieces: Pieces | None
    tasks: dict[int, int] = field(default_factory=dict)


def fit_shared_models(run: Run) -> None:
    tasks: dict[int, Task] = {}
    wanted: list[_Shared] = []
    for number, recipe in enumerate(run.board.setup.recipes):
        if recipe.split:  # the same fits serve every split
            wanted += [replace(s, number=number) for s in wanted if s.number == number - 1]
        else:
            wanted += [_pose(run, number, *needed, tasks) for needed in _needed(run, number)]
    for index, task in tasks.items():
        run.channel.post(("problem", index), task.problem, to=task.rows)
    optima = _optimize(run, tasks) if tasks else {}
    for shared in wanted:
        _post(run, shared, tasks, optima)


def _needed(run: Run, number: int) -> list[tuple[Nuisance, tuple[str, ...]]]:
    """Each nuisance that is still to be fitted, with its pool or the sites that borrow."""
    found: dict[tuple[Nuisance, str], dict[str, None]] = {}
    for nuisance, stage in run.board.setup.recipes[number].needs():
        if nuisance[0] == "membership" or stage is None:
            found[nuisance, ""] = {}
            continue
        for unit in run.board.chain.stages[stage]:
            if (number, *nuisance, unit) not in run.board:
                found.setdefault((nuisance, unit if run.board.plan.is_pool(unit) else ""), {})[
                    unit
                ] = None
    return [(nuisance, tuple(sorted(units))) for (nuisance, _), units in found.items()]


def _pose(
    run: Run, number: int, nuisance: Nuisance, units: tuple[str, ...], tasks: dict[int, Task]
) -> _Shared:
    setup, plan = run.board.setup, run.board.plan
    recipe, (kind, depth) = setup.recipes[number], nuisance
    learner = across_sites(recipe.learners[kind])
    if not isinstance(recipe.learners[kind], Glm | Stepwise):
        run.remark(f"The {kind} model is fitted across sites, so splines stand in for its learner.")
    if kind == "membership":
        classes = plan.site_classes[depth]
        shared, sites = _Shared(number, nuisance, (), None), list(classes)
        problems = (
            {0: Problem(nuisance, (), max(classes.values()) + 1)} if any(classes.values()) else {}
        )
    else:
        sites = [site for unit in units for site in plan.members[unit]]
        seen = np.any(
            [run.findings.readiness[site].seen[number, *nuisance] for site in sites], axis=0
        )
        _check_support(run, nuisance, seen)
        pieces = cut(nuisance, seen, recipe.stratified, setup.arms_modelled(nuisance))
        shared = _Shared(number, nuisance, units, pieces)
        problems = {piece: Problem(nuisance, (), 2, pieces, piece) for piece in pieces.names}
    if len(units) > 1:
        run.findings.borrowers[number, *nuisance] = units
    for piece, problem in problems.items():
        shared.tasks[piece] = len(tasks)
        tasks[len(tasks)] = _task(run, learner, problem, sorted(sites), borrows=len(units) > 1)
    return shared


def _check_support(run: Run, nuisance: Nuisance, seen: np.ndarray) -> None:
    reading = run.board.reading
    if nuisance[0] == "hazard" and not seen[:, :, -1].any(axis=0).all():
        raise InputError(
            f"The horizon is beyond the sources' follow-up in column '{reading.time[-1]}'. Choose "
            "an earlier one."
        )
    if nuisance[0] == "hazard" and not seen[1].any():
        raise InputError(
            f"No source has an event in column '{reading.event}' by the horizon. Check its coding."
        )


def _task(run: Run, learner: Glm, problem: Problem, sites: list[str], borrows: bool) -> Task:
    every, depth = run.board.setup.columns, problem.nuisance[1]
    columns = problem.pieces.columns(every) if problem.pieces else history(every, depth)
    rows = {site: run.findings.readiness[site].rows for site in sites}
    typical = int(np.median(list(rows.values())))
    terms = learner.terms(
        columns, min(sum(rows.values()) // problem.classes, 4 * typical), problem.classes
    )
    kappa = run.study.federation.penalty
    if kappa is not None:
        learner = replace(learner, penalty=kappa * sum(rows.values()))
    penalty, groups = learner.prior(terms, columns)
    penalty[0] *= kappa is None
    start = np.zeros((problem.classes - 1, len(terms)))
    if problem.pieces is None:
        classes = run.board.plan.site_classes[depth]
        sizes = np.bincount([classes[site] for site in sites], list(rows.values()))
        start[:, 0] = np.log(sizes[1:] / sizes[0])
    problem = replace(problem, terms=terms)
    if not borrows:
        tiled = None if groups is None else np.tile(groups, len(start))
        return Task(problem, rows, start.ravel(), np.tile(penalty, len(start)), tiled)
    maps = borrowing_maps(terms, columns, len(sites))
    origin = maps.max(axis=0).argmax(axis=0)  # the term that each parameter is a coefficient of
    spread = None if groups is None else groups[origin]
    return Task(
        problem,
        rows,
        start[0, origin],
        penalty[origin],
        spread,
        dict(zip(sites, maps, strict=True)),
    )


def _optimize(run: Run, tasks: dict[int, Task]) -> dict[int, Optimum]:
    settings, before = run.study.federation, run.channel.rounds
    pooled_tmle = "tmle" in run.study.analysis.estimators and any(
        map(run.is_pooled, run.findings.serving)
    )
    wanted = (
        min(settings.max_iterations, MOST_STEPS)
        if settings.optimizer == "newton"
        else settings.max_iterations
    )
    most = allowance(run, wanted, sharers=1 + pooled_tmle)
    if settings.optimizer == "newton":
        optima = newton(run, tasks, most)
    else:
        optima = descend(run, tasks, most, FedAvg if settings.optimizer == "fedavg" else Scaffold)
    spend(run, run.channel.rounds - before)
    return optima


def _post(run: Run, shared: _Shared, tasks: dict[int, Task], optima: dict[int, Optimum]) -> None:
    number, (kind, depth) = shared.number, shared.nuisance
    _report(run, shared, [optima[index] for index in shared.tasks.values()])

    def model(index: int, site: str, link: str) -> Linear:
        task, optimum = tasks[index], optima[index]
        penalty = task.to_site(site, optimum.penalty).ravel()
        rows = sum(optimum.patients.values())
        return Linear(
            task.problem.terms, task.to_site(site, optimum.parameters), link, penalty, rows
        )

    if shared.pieces is None:
        one_class = Linear(((),), np.zeros((0, 1)), "softmax", np.zeros(0), 0)
        fitted = model(shared.tasks[0], "", "softmax") if shared.tasks else one_class
        run.channel.post((number, kind, depth), fitted)
        return
    for unit in shared.units:
        linears = {piece: model(index, unit, "logit") for piece, index in shared.tasks.items()}
        for fitted in linears.values():
            _require_effect(run, shared.pieces, fitted, unit)
        models: dict[int, Model] = dict(linears)
        posted = (Piecewise(shared.pieces, models),)
        run.channel.post((number, kind, depth, unit), posted, to=audience(run, number, kind))


def _require_effect(run: Run, pieces: Pieces, model: Linear, unit: str) -> None:
    """Stop if every site withheld a term that carries the effect."""
    columns = pieces.columns(run.board.setup.columns)
    for index in with_role(columns, *pieces.essential_roles):
        if not model.coefficients[0, model.terms.index((linear(index),))]:
            raise InputError(
                f"No site in the {pieces.nuisance[0]} model of {unit} has enough patients to show "
                f"the effect of {columns[index].name}. Use larger sites, or a coarser grid with "
                "the auto preset."
            )


def _report(run: Run, shared: _Shared, optima: list[Optimum]) -> None:
    if not optima or run.board.setup.recipes[shared.number].split:
        return
    kind, depth = shared.nuisance
    name = f"membership ({'V' if depth else 'U'})" if kind == "membership" else kind
    norm = max(optimum.gradient_norm for optimum in optima)
    converged = all(optimum.converged for optimum in optima)
    rounds, optimizer = max(optimum.rounds for optimum in optima), run.study.federation.optimizer
    run.diagnose(
        "convergence", estimators=run.family(shared.number), model=name, optimizer=optimizer,
        rounds=rounds, converged=converged, gradient_norm=norm,
    )  # fmt: skip
    if not converged:
        run.remark(
            f"The shared {name} model did not converge: {optimizer} stopped after {rounds} rounds "
            f"with gradient norm {norm:.2g}. Estimates that use it may be biased. Allow more "
            "rounds, or use newton with the auto preset."
        )
    for site in sorted({site for optimum in optima for site in optimum.losses}):
        own = [(o.losses[site], o.patients[site]) for o in optima if site in o.losses]
        loss, patients = map(sum, zip(*own, strict=True))
        record_loss(run, shared.number, shared.nuisance, site, loss / patients, held_out=False)
