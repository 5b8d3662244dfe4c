"""Training sets with a known truth."""

import numpy as np
from scipy.special import expit

from estimators.cohort import Column
from estimators.learners.base import TrainingSet

COLUMNS = (Column("x", "covariate", True), Column("y", "covariate", True), Column("b", "covariate"))


def curved(x):
    return expit(-0.5 + 1.2 * (x[0] > 0.3) + np.cos(2 * x[1]) + 0.8 * x[1] * x[2])


def sample(n, seed=0, truth=curved, outputs=0):
    rng = np.random.default_rng(seed)
    x = np.vstack([rng.normal(size=(2, n)), rng.random(n) < 0.5])
    y = (
        truth(x) + rng.normal(0, 0.1, (outputs, n))
        if outputs
        else 1.0 * (rng.random((1, n)) < truth(x))
    )
    return TrainingSet(x, y, np.arange(n), COLUMNS, not outputs, 5)
