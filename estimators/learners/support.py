"""How many patients stand behind the parts of a fitted model."""

from collections.abc import Sequence

import numpy as np

from estimators.cohort import count_patients
from estimators.learners.base import TrainingSet
from estimators.models.basis import Term, design, evaluate
from estimators.models.trees import Trees, distinct_rows, leaves, to_bins

_SAMPLE = 100  # patients' worth of records, which settles most terms without a full pass


def has_thin_term(terms: Sequence[Term], training: TrainingSet) -> bool:
    """Whether any term sets apart some patients, but fewer than `min_cell`."""
    stride = max(len(training.patient) // (_SAMPLE * training.most_records), 1)
    sample = design(terms, training.x[:, ::stride])
    apart = np.minimum((sample != 0).sum(axis=1), (sample != 1).sum(axis=1))
    doubtful = apart < training.min_cell * training.most_records
    return any(
        term and in_doubt and training.is_thin(evaluate(term, training.x), training.min_cell)
        for term, in_doubt in zip(terms, doubtful, strict=True)
    )


def smallest_leaf(model: Trees, training: TrainingSet) -> int:
    """The fewest distinct patients in any leaf that holds some."""
    bins, which = distinct_rows(to_bins(training.x))
    records = np.bincount(which)
    smallest = training.patients
    for root in model.roots:
        (leaf,) = leaves(model, root[None], bins)
        counts = np.bincount(leaf - root, records)
        if training.most_records == 1:
            smallest = min(smallest, int(counts[counts > 0].min()))
            continue
        for doubtful in np.flatnonzero((counts > 0) & (counts < smallest * training.most_records)):
            inside = (leaf == doubtful + root)[which]
            smallest = min(smallest, count_patients(training.patient[inside]))
    return smallest
