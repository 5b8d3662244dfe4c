"""Federated Newton: each step uses the sums of the sites' gradients and Hessians."""

import numpy as np

from estimators.covariance import unpack
from estimators.newton import EXACT, ROUGH, Newton
from fedsim.coordinator.optimizers.task import Optimum, Task
from fedsim.coordinator.run import Run
from fedsim.protocol.messages import Differentiate, Summaries


def newton(run: Run, tasks: dict[int, Task], most_rounds: int) -> dict[int, Optimum]:
    solvers = {
        number: Newton(
            task.start, task.penalty, task.groups, EXACT if task.groups is None else ROUGH
        )
        for number, task in tasks.items()
    }
    optima: dict[int, Optimum] = {}
    for _ in range(most_rounds):
        active = [number for number, solver in solvers.items() if not solver.converged]
        if not active:
            break
        requests: dict[str, Differentiate] = {}
        for number in active:
            for site in tasks[number].rows:
                own = tasks[number].to_site(site, solvers[number].coefficients)
                requests.setdefault(site, Differentiate({})).coefficients[number] = own
        replies = run.ask(requests)
        optima |= {
            number: _step(number, tasks[number], solvers[number], replies) for number in active
        }
    return optima


def _step(number: int, task: Task, solver: Newton, replies: dict[str, Summaries]) -> Optimum:
    size = len(task.start)
    gradient, hessian = np.zeros(size), np.zeros((size, size))
    patients, losses = {}, {}
    for site, reply in replies.items():
        if loss := reply.statistics.get(("loss", number)):
            patients[site], losses[site] = loss.rows, float(loss.values)
            gradient += task.from_site(site, reply.statistics["gradient", number].values)
            hessian += task.hessian_from_site(
                site, unpack(reply.statistics["hessian", number].values)
            )
    solver.update(sum(losses.values()), gradient, hessian)
    norm = solver.gradient_norm / max(sum(patients.values()), 1)
    converged = solver.converged and not solver.separated
    return Optimum(
        solver.coefficients, solver.penalty, solver.steps, converged, norm, patients, losses
    )
