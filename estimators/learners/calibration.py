"""Whether a user's learner predicts probabilities, judged on the records that it was fitted to."""

from dataclasses import replace

import numpy as np

from estimators.learners.base import Fit, LearnerError, TrainingSet, record_losses

_UNLIKELY = 3.0  # standard errors. A fit to these very records should be off by far less than one
# In log likelihood. Shrinkage can cost a fit a few units against a constant, but not this.
_WORSE = 10.0


def with_predictions_checked(fit: Fit, training: TrainingSet, name: str) -> Fit:
    """Refuse what cannot be a prediction. Flag one whose mean is not the share of events, or that
    fits worse than that share alone."""
    predicted = fit.model.predict(training.x)
    if predicted.shape != training.y.shape or not np.isfinite(predicted).all():
        raise LearnerError(f"{name} gave predictions that are not finite, or not one an output.")
    if not training.binary:
        return fit
    if not -1e-9 <= predicted.min() <= predicted.max() <= 1 + 1e-9:
        raise LearnerError(
            f"{name} gave predictions that are not probabilities. Use a classifier, or the "
            '"logit" link.'
        )
    weights = np.ones(training.y.size) if training.weights is None else training.weights
    weights = weights * weights.sum() / (weights @ weights)  # they add up to Kish's effective size
    records = weights.sum()
    share = training.y[0] @ weights / records
    error = np.sqrt(share * (1 - share) / records) + 1 / records
    constant = record_losses(np.full_like(predicted, share), training) @ weights
    is_off = abs(predicted[0] @ weights / records - share) > _UNLIKELY * error
    is_worse = record_losses(predicted, training) @ weights > constant + _WORSE
    return replace(fit, calibrated=not (is_off or is_worse))
