"""The weight 𝒢 of an interval, and where truncation holds the weights."""

import numpy as np

from estimators.arrays import FloatArray

SMALLEST_UNCENSORED = 0.02
"""Where truncation holds G, so that no patient stands for more than fifty who were censored."""


def interval_weight(later_survival: FloatArray, inverse_uncensored: FloatArray) -> FloatArray:
    """𝒢ₜ = S(ν) / (S(t) · G(t−)): how much the hazard of interval t bears on survival past ν.

    `later_survival` is S(ν) / S(t), and `inverse_uncensored` is 1 / G(t−).
    """
    return later_survival * inverse_uncensored


def weight_cap(group_rows: int, mean_weight: float) -> float:
    """Where truncation holds a weight: √n·log(n)/5 times its mean, and at least 5 times.

    The rule is that of Gruber et al. (2022, American Journal of Epidemiology 191:1640).
    """
    return max(np.sqrt(group_rows) * np.log(group_rows) / 5, 5.0) * mean_weight
