"""Weighted records, for a learner that tunes itself and for one that takes no weights."""

from dataclasses import replace

import numpy as np

from estimators.arrays import FloatArray
from estimators.learners.base import TrainingSet

_MOST_COPIES = 4  # of a patient on average, which bounds the time that a fit takes


def worth_their_information(
    weights: FloatArray, residuals: FloatArray, patient: np.ndarray
) -> FloatArray:
    """The weights times Σ w r² / Σ w² r², for each patient's residual r about the overall mean.

    The weighted score then has the variance that its Hessian says, as penalties and tests assume.
    """
    by_patient = np.bincount(patient, weights * residuals)
    squares = by_patient @ by_patient
    return weights * (by_patient @ np.bincount(patient, residuals) / squares if squares else 1.0)


def informative_weights(training: TrainingSet) -> FloatArray | None:
    """The same for the records of a binary outcome."""
    if training.weights is None:
        return None
    residuals = training.y[0] - np.average(training.y[0], weights=training.weights)
    return worth_their_information(training.weights, residuals, training.patient)


def as_copies(training: TrainingSet) -> TrainingSet:
    """Without weights: each patient is repeated in proportion, by systematic sampling."""
    if training.weights is None:
        return training
    _, first, place = np.unique(training.patient, return_index=True, return_inverse=True)
    weights = training.weights[first]
    copies = weights / max(weights.min(), weights.mean() / _MOST_COPIES)
    start = np.random.default_rng(training.seed).random()
    counts = np.diff(np.floor(start + np.append(0.0, copies.cumsum()))).astype(np.int64)
    records = np.repeat(np.arange(len(place)), counts[place])
    return replace(
        training,
        x=training.x[:, records],
        y=training.y[:, records],
        patient=training.patient[records],
        weights=None,
    )
