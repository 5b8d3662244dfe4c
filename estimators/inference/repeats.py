"""One estimate from several: of splits into folds, and of imputations of blank covariates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from estimators.arrays import FloatArray
from estimators.inference.block_covariance import BlockCovariance, Covariance
from estimators.inference.estimate import JointEstimate


class Repeat(NamedTuple):
    estimate: JointEstimate
    split: int
    imputation: int


def combine_repeats(repeats: Sequence[Repeat], seeded: bool) -> JointEstimate:
    """Their mean, with their spread added to the mean covariance.

    For imputations that is Rubin's rule. They come in mirrored pairs, whose mean is nearly that of
    all possible ones, so the spread needs no correction for their small number. `seeded` says that
    the fits themselves draw random numbers.
    """
    first = repeats[0].estimate
    values = np.array([each.estimate.value for each in repeats])
    noise = _seed_noise(repeats, values, seeded)
    if len(repeats) == 1:
        return replace(first, seed_noise=noise)
    spread = (values - values.mean(axis=0)).T / np.sqrt(len(values))
    parts = [each.estimate.covariance for each in repeats]
    covariance: Covariance
    if isinstance(first.covariance, BlockCovariance):
        covariance = BlockCovariance.mean_of(cast(list[BlockCovariance], parts), spread)
    else:
        covariance = sum(cast(list[FloatArray], parts)) / len(parts) + spread @ spread.T
    outcomes = [part for each in repeats if (part := each.estimate.outcome_part)]
    return replace(
        first,
        value=values.mean(axis=0),
        covariance=covariance,
        seed_noise=noise,
        spread=spread.T,
        outcome_part=BlockCovariance.mean_of(outcomes, spread[:, :0]) if outcomes else None,
    )


def _seed_noise(repeats: Sequence[Repeat], values: FloatArray, seeded: bool) -> FloatArray | None:
    """From the means of independent groups: of each split, and of each pair of imputations."""
    splits, pairs = np.array([(each.split, each.imputation // 2) for each in repeats]).T
    if seeded and not splits.any():
        return None
    lines = [values[:0]]
    for group in (splits, pairs):
        if count := group.max():
            means = np.array([values[group == each].mean(axis=0) for each in range(count + 1)])
            lines.append((means - means.mean(axis=0)) / np.sqrt(count * (count + 1)))
    return np.vstack(lines)
