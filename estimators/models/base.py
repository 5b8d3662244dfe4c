"""What every fitted model offers."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from estimators.arrays import FloatArray


class Model(Protocol):
    def predict(self, x: FloatArray, extras: Sequence[FloatArray] = ()) -> FloatArray:
        """Predict from (columns, rows) features, as (outputs, rows).

        `extras` are further columns that are the same for every row (the arm and the interval),
        each (settings, 1) or (1, 1). A model given them has one output, and returns one line of
        predictions for each setting.
        """


def for_each_setting(
    predict: Callable[[FloatArray], FloatArray], x: FloatArray, extras: Sequence[FloatArray]
) -> FloatArray:
    """Spell out `extras` for a model that needs whole feature matrices."""
    if not extras:
        return predict(x)
    settings = np.hstack(np.broadcast_arrays(*extras))
    filled = (np.repeat(setting[:, None], x.shape[1], axis=1) for setting in settings)
    return np.vstack([predict(np.vstack([x, columns])) for columns in filled])
