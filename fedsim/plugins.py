"""The public interface for your own optimisers, protocols and learners.

docs/extending.md explains it, and `examples/` has one of each.
"""

from estimators.learners.base import TrainingSet
from estimators.learners.own import PluginLearner
from estimators.models.basis import KNOTS, Factor
from estimators.models.linear import Linear
from estimators.models.trees import Trees
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.plugins import PluginStep
from fedsim.kernel.steps import Gathered, Relayed, Summed
from fedsim.optimizers.base import Answer, Derivatives, LocalSteps, Objective, Optimizer
from fedsim.protocols.plugin.protocol import Coordinator, PluginProtocol, Quantity
from fedsim.protocols.plugin.steps import Rows

__all__ = [
    "KNOTS",
    "Answer",
    "Coordinator",
    "Derivatives",
    "Factor",
    "Gathered",
    "Linear",
    "LocalSteps",
    "Objective",
    "Optimizer",
    "PluginLearner",
    "PluginProtocol",
    "PluginStep",
    "Quantity",
    "Relayed",
    "Replies",
    "Rows",
    "Summed",
    "TrainingSet",
    "Trees",
]
