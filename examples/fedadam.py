"""FedAdam (Reddi and others, 2021): Adam at the coordinator, on the sites' mean move.

fedsim stress paper --optimizer fedavg --optimizer examples/fedadam.py:FedAdam
"""

import numpy as np

from fedsim.plugins import LocalSteps, Optimizer


class FedAdam(Optimizer):
    """`adaptivity` is the paper's τ: moves well below it are followed as by plain momentum."""

    def __init__(self, rate=0.05, momentum=0.7, memory=0.99, adaptivity=0.01, step=0.5, epochs=1):
        self.rate, self.momentum, self.memory = rate, momentum, memory
        self.adaptivity, self.step, self.epochs = adaptivity, step, epochs

    def start(self, objective):
        self.mean = np.zeros_like(objective.start)
        self.mean_square = np.full_like(objective.start, self.adaptivity**2)

    def ask(self):
        return LocalSteps(self.step, self.epochs)

    def update(self, parameters, answer):
        self.mean += (1 - self.momentum) * (answer.move - self.mean)
        self.mean_square += (1 - self.memory) * (answer.move**2 - self.mean_square)
        return parameters + self.rate * self.mean / (np.sqrt(self.mean_square) + self.adaptivity)
