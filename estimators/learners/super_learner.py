"""Choosing among learners, or stacking them, by cross-validation at one site."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import draw_folds, root_weighted
from estimators.learners.base import Fit, Learner, TrainingSet, record_losses
from estimators.models.composite import Blend


@dataclass(frozen=True)
class SuperLearner:
    """The candidate with the least held-out loss, or with `stack` their best convex blend."""

    candidates: tuple[Learner, ...]
    stack: bool = False
    folds: int = 3

    def fit(self, training: TrainingSet) -> Fit:
        held_out = self._held_out_predictions(training)
        if not self.stack:
            losses = [
                np.average(record_losses(each, training), weights=training.weights)
                for each in held_out
            ]
            return self.candidates[int(np.argmin(losses))].fit(training)
        weights = training.weights
        relative = None if weights is None else weights / weights.mean()
        shares = _convex_weights(
            root_weighted(held_out, relative).reshape(len(held_out), -1),
            root_weighted(training.y, relative).ravel(),
        )
        used = np.flatnonzero(shares)
        fits = [self.candidates[index].fit(training) for index in used]
        return Fit(
            Blend(tuple(fit.model for fit in fits), tuple(shares[used].tolist())),
            withheld=tuple(sorted({name for fit in fits for name in fit.withheld})),
            redundant=any(fit.redundant for fit in fits),
            converged=all(fit.converged for fit in fits),
            calibrated=all(fit.calibrated for fit in fits),
        )

    def _held_out_predictions(self, training: TrainingSet) -> FloatArray:
        _, patient = np.unique(training.patient, return_inverse=True)
        positive = (np.bincount(patient, training.y[0]) > 0) & training.binary
        none = np.zeros(len(positive), dtype=np.int64)
        rng = np.random.default_rng(training.seed)
        fold = draw_folds(none, positive, none > 0, self.folds, rng)[patient]
        result = np.empty((len(self.candidates), *training.y.shape))
        for held in (fold == index for index in range(self.folds)):
            rest = training.take(~held)
            for prediction, candidate in zip(result, self.candidates, strict=True):
                prediction[:, held] = candidate.fit(rest).model.predict(training.x[:, held])
        return result


def _convex_weights(predictions: FloatArray, y: FloatArray) -> FloatArray:
    """Least squares on the simplex: non-negative weights on the errors, rescaled to sum to 1."""
    from scipy.optimize import nnls

    errors = np.vstack([(predictions - y).T / np.sqrt(len(y)), np.ones(len(predictions))])
    weights: FloatArray = nnls(errors, np.r_[np.zeros(len(y)), 1.0])[0]
    return weights / float(weights.sum())
