"""What an optimiser is given, what it may ask of the sites, and what it hears back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from estimators.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Objective:
    """One logistic or multinomial model to fit: minimise Σ loss + ½ Σ `penalty` · β².

    Args:
        name: Which model it is, such as "membership (U)".
        start: The parameters β to start from, as one flat array.
        penalty: Each parameter's ridge precision.
        patients: The number of patients, by site.
        positions: The parameters that each site's loss depends on: all, unless sites borrow.
        tuned_groups: If the penalty may be tuned, a label for each parameter. Zero means fixed.
        is_blurred: The sites add secret noise to it, so an exact optimum is not worth a round.

    Example:
        >>> def start(self, objective):
        ...     self.momentum = 0.0 * objective.start
    """

    name: str
    start: FloatArray
    penalty: FloatArray
    patients: Mapping[str, int]
    positions: Mapping[str, IntArray]
    tuned_groups: IntArray | None = None
    is_blurred: bool = False


@dataclass(frozen=True)
class Derivatives:
    """Asks the sites for the loss and its gradient.

    Args:
        hessian: Ask for the Hessian too.

    Example:
        >>> query = Derivatives(hessian=True)
    """

    hessian: bool = False


@dataclass(frozen=True, eq=False)
class LocalSteps:
    """Asks each site for its loss and gradient, and to take gradient steps on its own mean loss.

    Args:
        step: The size of each step.
        epochs: How many steps.
        proximal: FedProx's μ: each gradient gains μ times the distance moved so far.
        corrections: By site, an array like the parameters that each gradient gains.
        by_site: Read each site's move, and not only their mean.

    Example:
        >>> query = LocalSteps(step=0.5, epochs=5, proximal=0.1)
    """

    step: float
    epochs: int = 1
    proximal: float = 0.0
    corrections: Mapping[str, FloatArray] = field(default_factory=dict)
    by_site: bool = False


@dataclass(frozen=True, eq=False)
class Answer:
    """What one round brought, from the sites that took part in it.

    Args:
        loss: The total loss at the parameters, without the penalty.
        gradient: Its gradient.
        mean_gradient: The gradient for each patient, with the penalty: zero at the optimum.
        hessian: The Hessian of `loss`, if it was asked for.
        move: After `LocalSteps`, the sites' mean move, weighted by their patients.
        moves: With `by_site`, each site's move.
        patients: By site, the latest count of patients: also of sites that sat this round out.

    Example:
        >>> def update(self, parameters, answer):
        ...     return parameters - 0.5 * answer.mean_gradient
    """

    loss: float
    gradient: FloatArray
    mean_gradient: FloatArray
    hessian: FloatArray | None
    move: FloatArray | None
    moves: Mapping[str, FloatArray]
    patients: Mapping[str, int]


class Standing(NamedTuple):
    """Where a fit stands after a round. `gradient_norm` is that of the mean penalised loss."""

    finished: bool
    converged: bool
    gradient_norm: float
    penalty: FloatArray


class Optimizer:
    """Subclass this to fit the models that span sites in your own way.

    It runs at the coordinator, and each model gets a copy of its own. A fit ends when a round
    moves the parameters by no more than `federation.tolerance`, or when its rounds run out.
    Whether it converged is judged by its gradient, and reported.

    Example:
        >>> class GradientDescent(Optimizer):
        ...     def ask(self):
        ...         return Derivatives()
        ...
        ...     def update(self, parameters, answer):
        ...         return parameters - 0.5 * answer.mean_gradient
    """

    _most_rounds: ClassVar[int | None] = None
    _profiles: ClassVar[bool] = False  # sites that borrow solve for their own terms themselves

    def start(self, objective: Objective) -> None:
        """Set up any state, before the first round.

        Args:
            objective: The model that this copy fits.
        """

    def ask(self) -> Derivatives | LocalSteps:
        """What the sites should do in the next round, at the current parameters."""
        raise NotImplementedError

    def update(self, parameters: FloatArray, answer: Answer) -> FloatArray:
        """The next parameters.

        Args:
            parameters: Those at which the sites answered.
            answer: What they said.
        """
        raise NotImplementedError

    def _standing(self, usual: Standing, answer: Answer) -> Standing:
        """For an optimiser that has a better test of convergence, or tunes the penalty."""
        return usual
