"""SCAFFOLD (Karimireddy and others, 2020): FedAvg with control variates against client drift.

Each site holds one class of U, so several local epochs, or a sample of sites, pull FedAvg away
from the optimum. The coordinator keeps the variates, which leaves sites without state.
"""

import numpy as np

from estimators.arrays import FloatArray
from fedsim.optimizers.base import Answer, LocalSteps, Objective
from fedsim.optimizers.fedavg import FedAvg


class Scaffold(FedAvg):
    """A site's variate is its mean gradient, and its steps are corrected by the mean less that."""

    def start(self, objective: Objective) -> None:
        self._positions = objective.positions
        self._variates = {site: np.zeros_like(objective.start) for site in objective.patients}
        self._mean = np.zeros_like(objective.start)

    def ask(self) -> LocalSteps:
        corrections = {site: self._mean - variate for site, variate in self._variates.items()}
        return LocalSteps(self.step, self.epochs, corrections=corrections, by_site=True)

    def update(self, parameters: FloatArray, answer: Answer) -> FloatArray:
        for site, move in answer.moves.items():
            own = self._positions[site]
            self._variates[site][own] -= move[own] / (self.epochs * self.step) + self._mean[own]
        variates = [self._variates[site] for site in answer.patients]
        self._mean = np.average(variates, axis=0, weights=list(answer.patients.values()))
        return super().update(parameters, answer)
