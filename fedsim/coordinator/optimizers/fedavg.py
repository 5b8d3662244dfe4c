"""Algorithm 1: sites take gradient steps of their own, and the coordinator averages them."""

from math import ceil

import numpy as np

from estimators.arrays import FloatArray
from fedsim.coordinator.optimizers.task import Optimum, Task
from fedsim.coordinator.run import Run
from fedsim.errors import InputError
from fedsim.protocol.messages import Descend, Summaries
from fedsim.seeds import generator
from fedsim.study.schema import Federation

_NEGLIGIBLE = 0.01
"""A gradient norm under this over √n leaves an error well below the sampling error."""


class FedAvg:
    """One problem's iterate. Subclasses change what a site adds to its gradient."""

    def __init__(self, number: int, task: Task, settings: Federation) -> None:
        self.number, self.task, self.settings = number, task, settings
        self.optimum = Optimum(task.start, task.penalty, patients=dict(task.rows))
        self.stopped = False
        self._gradients: dict[str, FloatArray] = {}

    def add_to(self, request: Descend, site: str) -> None:
        request.coefficients[self.number] = self.task.to_site(site, self.optimum.parameters)
        request.ridge[self.number] = self._ridge(site)

    def learn(self, site: str, step: FloatArray) -> None:
        """Take note of the step that a site took."""

    def average(self, replies: dict[str, Summaries]) -> None:
        task, optimum, steps = self.task, self.optimum, {}
        for site in [site for site in replies if site in task.rows]:
            statistics, before = replies[site].statistics, task.to_site(site, optimum.parameters)
            if not (loss := statistics.get(("loss", self.number))):
                optimum.patients.pop(site, None)
                continue
            gradient = (
                statistics["gradient", self.number].values + loss.rows * self._ridge(site) * before
            )
            self._gradients[site] = task.from_site(site, gradient)
            optimum.patients[site], optimum.losses[site] = loss.rows, float(loss.values)
            steps[site] = statistics["update", self.number].values - before
        optimum.rounds += 1
        if not steps:
            self.stopped = not optimum.patients
            return
        for site, step in steps.items():
            self.learn(site, step)
        move = np.average(
            [task.from_site(site, step) for site, step in steps.items()],
            axis=0,
            weights=[optimum.patients[site] for site in steps],
        )
        if not np.abs(move).max() < 1e6:
            raise InputError("The shared models diverged. Lower `federation.step`, or use newton.")
        optimum.parameters = optimum.parameters + move
        rows = sum(optimum.patients.values())
        optimum.gradient_norm = float(np.linalg.norm(sum(self._gradients.values()))) / rows
        optimum.converged = optimum.gradient_norm < _NEGLIGIBLE / rows**0.5
        self.stopped = bool(np.linalg.norm(move) <= self.settings.tolerance)

    def _ridge(self, site: str) -> FloatArray:
        return self.task.to_site(site, self.task.penalty) / sum(self.optimum.patients.values())


def descend(
    run: Run, tasks: dict[int, Task], most_rounds: int, kind: type[FedAvg]
) -> dict[int, Optimum]:
    """Under partial participation, each round draws its own share of the sites."""
    settings = run.study.federation
    states = [kind(number, task, settings) for number, task in tasks.items()]
    sites = sorted({site for task in tasks.values() for site in task.rows})
    rng = generator(run.board.setup.seed, "participation")
    for _ in range(most_rounds):
        active = [state for state in states if not state.stopped]
        if not active:
            break
        working = [site for site in sites if any(site in state.task.rows for state in active)]
        drawn = rng.permutation(len(working))[: ceil(settings.participation * len(working))]
        requests = {working[i]: Descend({}, {}, {}, settings.step, settings.epochs) for i in drawn}
        for state in active:
            for site in requests.keys() & state.task.rows:
                state.add_to(requests[site], site)
        replies = run.ask(requests)
        for state in active:
            state.average(replies)
    return {state.number: state.optimum for state in states}
