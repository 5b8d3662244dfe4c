"""A learner of the user's own, which returns one of the plain models."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from estimators.learners.base import Fit, Learner, LearnerError, TrainingSet
from estimators.learners.calibration import with_predictions_checked
from estimators.learners.external import ScikitLearner
from estimators.learners.super_learner import SuperLearner
from estimators.learners.weighting import as_copies
from estimators.models.linear import Linear
from estimators.models.trees import Trees


class PluginLearner:
    """Subclass this to fit a site's nuisance models in your own way.

    It is sent to every site, and its model passes the gate like any other. Where rows are
    weighted it is given patients repeated in proportion, unless it sets `takes_weights = True` and
    uses `training.weights` itself.

    Example:
        >>> class LeastSquares(PluginLearner):
        ...     def fit(self, training):
        ...         terms = training.main_terms()
        ...         solved = np.linalg.lstsq(training.design(terms).T, training.y.T)[0]
        ...         return Linear(terms, solved.T, "identity")
    """

    takes_weights: ClassVar[bool] = False

    def fit(self, training: TrainingSet) -> Linear | Trees:
        """Fit one model: for one nuisance, fold and stratum.

        Args:
            training: Its records. If `training.binary`, the model must predict a probability.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class ShippedLearner:
    """A `PluginLearner`, pickled. What it returns is checked before anything relies on it."""

    name: str
    pickled: bytes

    def fit(self, training: TrainingSet) -> Fit:
        import cloudpickle

        learner = cloudpickle.loads(self.pickled)
        model = learner.fit(training if learner.takes_weights else as_copies(training))
        if problem := _malformed(model, training):
            raise LearnerError(f"{self.name}.fit returned {problem}.")
        used = set(_columns_used(model))
        unused = [column.name for i, column in enumerate(training.columns) if i not in used]
        # Trees choose their own splits. A linear model without a column was never shown it.
        fit = Fit(model, withheld=tuple(unused) if isinstance(model, Linear) else ())
        return with_predictions_checked(fit, training, self.name)


def plugin_names(learners: Iterable[Learner]) -> Iterator[str]:
    """The learners that bring code with them."""
    for learner in learners:
        if isinstance(learner, ShippedLearner | ScikitLearner):
            yield learner.name
        elif isinstance(learner, SuperLearner):
            yield from plugin_names(learner.candidates)


def _columns_used(model: Linear | Trees) -> list[int]:
    if isinstance(model, Trees):
        return list(model.column)
    return [factor.column for term in model.terms for factor in term]


def _malformed(model: object, training: TrainingSet) -> str:
    if not isinstance(model, Linear | Trees) or type(model) not in (Linear, Trees):
        return "something other than a Linear or a Trees model"
    if model.link not in ("logit", "identity"):
        return 'a link other than "logit" or "identity"'
    if not all(0 <= column < len(training.x) for column in _columns_used(model)):
        return "a model of a column that `training.x` does not have"
    if isinstance(model, Trees):
        own = np.arange(len(model.left))
        is_leaf = (model.left == own) & (model.right == own)
        descends = (is_leaf | ((model.left > own) & (model.right > own))).all()
        return "" if descends else "trees in which a child does not come after its parent"
    if model.terms[:1] != ((),) or len(set(model.terms)) < len(model.terms):
        return "terms that repeat, or do not begin with the intercept ()"
    if np.shape(model.coefficients) != (len(training.y), len(model.terms)):
        return "coefficients that are not an array of (outputs, terms)"
    return ""
