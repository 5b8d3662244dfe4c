"""Algorithm 1: sites take gradient steps of their own, and the coordinator averages them."""

from dataclasses import dataclass

from estimators.arrays import FloatArray
from fedsim.optimizers.base import Answer, LocalSteps, Optimizer


@dataclass
class FedAvg(Optimizer):
    step: float
    epochs: int

    def ask(self) -> LocalSteps:
        return LocalSteps(self.step, self.epochs)

    def update(self, parameters: FloatArray, answer: Answer) -> FloatArray:
        assert answer.move is not None
        return parameters + answer.move
