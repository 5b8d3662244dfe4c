"""Federated Newton: each step uses the sums of the sites' gradients and Hessians."""

from estimators.arrays import FloatArray
from estimators.learners.glm import MOST_STEPS
from estimators.models.newton import BLURRED, EXACT, ROUGH, NewtonSolver
from fedsim.optimizers.base import Answer, Derivatives, Objective, Optimizer, Standing


class Newton(Optimizer):
    """It also tunes the penalty, where the learner allows that."""

    _most_rounds = MOST_STEPS
    _profiles = True

    def start(self, objective: Objective) -> None:
        groups = objective.tuned_groups
        tolerance = BLURRED if objective.is_blurred else EXACT if groups is None else ROUGH
        self._solver = NewtonSolver(objective.start, objective.penalty, groups, tolerance)

    def ask(self) -> Derivatives:
        return Derivatives(hessian=True)

    def update(self, parameters: FloatArray, answer: Answer) -> FloatArray:
        assert answer.hessian is not None
        self._solver.update(answer.loss, answer.gradient, answer.hessian)
        return self._solver.coefficients

    def _standing(self, usual: Standing, answer: Answer) -> Standing:
        solver = self._solver
        return Standing(
            finished=solver.converged,
            converged=solver.converged and not solver.separated,
            gradient_norm=solver.gradient_norm / sum(answer.patients.values()),
            penalty=solver.penalty,
        )
