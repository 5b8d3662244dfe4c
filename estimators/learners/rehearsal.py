"""Trying a user's learner on made-up records, where its error can be told in full."""

import io
from contextlib import redirect_stderr, redirect_stdout

import numpy as np

from estimators.cohort import Column
from estimators.learners.base import Learner, TrainingSet

_SHAPES = ((3, 400), (40, 700))  # columns and records


def failure_on_any_data(learner: Learner, binary: bool) -> str | None:
    """The error that it raises, if that is the same for records of two shapes.

    One that differs may come from the made-up records, as when a learner expects certain columns.
    """
    failures = set()
    for columns, records in _SHAPES:
        try:
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                learner.fit(_made_up(columns, records, binary))
        except Exception as error:
            failures.add(str(error) or type(error).__name__)
        else:
            return None
    return failures.pop() if len(failures) == 1 else None


def _made_up(columns: int, records: int, binary: bool) -> TrainingSet:
    rng = np.random.default_rng(records)
    x = rng.normal(size=(columns, records))
    y = x[:1] + rng.logistic(size=records) > 0.5 if binary else rng.uniform(0.1, 0.9, (1, records))
    names = tuple(Column(f"x{place}", "covariate", True) for place in range(columns))
    return TrainingSet(x, y.astype(float), np.arange(records), names, binary, min_cell=5)
