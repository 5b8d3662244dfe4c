"""What every fitted model offers."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from estimators.arrays import FloatArray

NO_EXTRAS: FloatArray = np.zeros((0, 1, 1))


class Model(Protocol):
    def predict(self, x: FloatArray, extras: FloatArray = NO_EXTRAS) -> FloatArray:
        """Predict from (columns, rows) features, as (outputs, rows).

        `extras` are further columns that are the same for every row (the arm and the interval),
        as (columns, settings, 1). A model given them has one output, and returns one line of
        predictions for each setting.
        """


def for_each_setting(
    predict: Callable[[FloatArray], FloatArray], x: FloatArray, extras: FloatArray
) -> FloatArray:
    """Spell out `extras` for a model that needs whole feature matrices."""
    if not len(extras):
        return predict(x)
    filled = (np.repeat(setting[:, None], x.shape[1], axis=1) for setting in extras[..., 0].T)
    return np.vstack([predict(np.vstack([x, columns])) for columns in filled])
