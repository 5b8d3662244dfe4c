"""SCAFFOLD (Karimireddy and others, 2020): FedAvg with control variates against client drift.

Each site holds one class of U, so several local epochs, or a sample of sites, pull FedAvg away
from the optimum. The coordinator keeps the variates, which leaves sites without state.
"""

import numpy as np

from estimators.arrays import FloatArray
from fedsim.coordinator.optimizers.fedavg import FedAvg
from fedsim.coordinator.optimizers.task import Task
from fedsim.protocol.messages import Descend, Summaries
from fedsim.study.schema import Federation


class Scaffold(FedAvg):
    def __init__(self, number: int, task: Task, settings: Federation) -> None:
        super().__init__(number, task, settings)
        self._variates = {site: np.zeros(task.problem.shape) for site in sorted(task.rows)}
        self._mean = np.zeros_like(task.start)

    def add_to(self, request: Descend, site: str) -> None:
        super().add_to(request, site)
        request.correction[self.number] = self._correction(site)

    def learn(self, site: str, step: FloatArray) -> None:
        mean_gradient = -step / (self.settings.epochs * self.settings.step)
        self._variates[site] = mean_gradient - self._correction(site)

    def average(self, replies: dict[str, Summaries]) -> None:
        super().average(replies)
        patients = self.optimum.patients
        if patients:
            shared = [self.task.from_site(site, self._variates[site]) for site in patients]
            self._mean = np.average(shared, axis=0, weights=list(patients.values()))

    def _correction(self, site: str) -> FloatArray:
        return self.task.to_site(site, self._mean) - self._variates[site]
