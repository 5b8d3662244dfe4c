"""Turning estimators fitted by other libraries into plain data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators.arrays import FloatArray, IntArray
from estimators.learners.base import TrainingSet
from estimators.models.basis import Factor
from estimators.models.linear import Linear
from estimators.models.trees import Trees

_AVERAGED_TREES = {
    f"{kind}{task}"
    for kind in ("DecisionTree", "ExtraTree", "RandomForest", "ExtraTrees")
    for task in ("Classifier", "Regressor")
} | {"RegressionForest"}
_BOOSTED_TREES = {"HistGradientBoostingClassifier", "HistGradientBoostingRegressor"}
_LINEAR = {
    "LogisticRegression", "LogisticRegressionCV", "LinearRegression", "Ridge", "RidgeCV",
    "Lasso", "LassoCV", "ElasticNet", "ElasticNetCV",
}  # fmt: skip


@dataclass(frozen=True)
class _Tree:
    """One tree as its library holds it. `left` is negative at a leaf."""

    column: IntArray
    threshold: FloatArray
    left: IntArray
    right: IntArray
    values: FloatArray


def exportable_as(estimator: Any) -> str | None:
    """Whether an estimator can leave as "trees" or as "linear". Subclasses can do anything."""
    kind = type(estimator)
    if kind.__module__.split(".")[0] not in ("sklearn", "econml"):
        return None
    if kind.__name__ in _AVERAGED_TREES | _BOOSTED_TREES:
        return "trees"
    return "linear" if kind.__name__ in _LINEAR else None


def export_linear(estimator: Any, used: IntArray, training: TrainingSet) -> Linear:
    """Coefficients of an estimator that was fitted on the columns `used`."""
    slopes = np.atleast_2d(estimator.coef_)
    intercept = np.broadcast_to(estimator.intercept_, len(slopes))
    terms = ((), *((Factor(int(column)),) for column in used))
    link = "logit" if training.binary else "identity"
    coefficients = np.column_stack([intercept, slopes])
    return Linear(terms, coefficients, link, np.zeros(len(terms)))


def export_trees(estimator: Any, training: TrainingSet) -> Trees:
    """Tree arrays of an estimator that was fitted on grid bins in place of values."""
    boosted = type(estimator).__name__ in _BOOSTED_TREES
    trees = _boosted(estimator) if boosted else _averaged(estimator, training.binary)
    roots = np.cumsum([0] + [len(tree.left) for tree in trees[:-1]])
    is_leaf = np.concatenate([tree.left < 0 for tree in trees])
    itself = np.arange(len(is_leaf))
    offset = np.repeat(roots, [len(tree.left) for tree in trees])

    def joined(name: str) -> Any:
        return np.concatenate([getattr(tree, name) for tree in trees])

    return Trees(
        roots=roots,
        column=np.where(is_leaf, 0, joined("column")).astype(np.int64),
        threshold=np.where(is_leaf, 0, np.floor(joined("threshold"))).astype(np.int64),
        left=np.where(is_leaf, itself, joined("left") + offset),
        right=np.where(is_leaf, itself, joined("right") + offset),
        values=np.where(is_leaf[:, None], joined("values"), 0.0),
        link="logit" if boosted and training.binary else "identity",
    )


def _averaged(estimator: Any, binary: bool) -> list[_Tree]:
    members = getattr(estimator, "estimators_", [estimator])
    trees = []
    for member in members:
        tree = member.tree_
        values = tree.value[:, :, 1 if binary else 0] / len(members)
        trees.append(
            _Tree(tree.feature, tree.threshold, tree.children_left, tree.children_right, values)
        )
    return trees


def _boosted(estimator: Any) -> list[_Tree]:
    trees: list[_Tree] = []
    for (predictor,) in estimator._predictors:
        nodes = predictor.nodes
        left = np.where(nodes["is_leaf"], -1, nodes["left"].astype(np.int64))
        right = nodes["right"].astype(np.int64)
        values = nodes["value"][:, None] + (0.0 if trees else estimator._baseline_prediction.item())
        trees.append(_Tree(nodes["feature_idx"], nodes["num_threshold"], left, right, values))
    return trees
