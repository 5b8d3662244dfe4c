"""Several splits, imputations or subgroups, on made-up estimates."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from estimators.inference.estimate import JointEstimate
from estimators.inference.repeats import Repeat, combine_repeats
from estimators.inference.subgroups import compare_levels


def joint(effect, variance=0.5):
    """One pair, whose `nie1` has twice that variance."""
    values = np.array([effect, 0.0, effect, 0.0])
    return JointEstimate(("a1_m1", "a1_m0"), (1, 1), values, variance * np.eye(4))


def test_the_seeds_error_is_that_of_the_mean_of_independent_splits_and_pairs():
    values = np.random.default_rng(0).normal(size=(3, 4))
    repeats = [Repeat(joint(value), *at) for at, value in np.ndenumerate(values)]
    found = combine_repeats(repeats, seeded=True)
    by_split, by_pair = values.mean(axis=1), values.reshape(3, 2, 2).mean(axis=(0, 2))
    assert found.seed_se("nie1") ** 2 == pytest.approx(
        by_split.var(ddof=1) / 3 + by_pair.var(ddof=1) / 2
    )
    assert found.over_time("nie1").se ** 2 == pytest.approx(1 + values.var())
    assert combine_repeats(repeats[:1], seeded=True).seed_se("nie1") is None
    assert combine_repeats(repeats[:1], seeded=False).seed_se("nie1") == 0


def of_level(effect, variance=0.5):
    """Over the sources that serve every level, `nie1` is that effect, with twice that variance."""
    values = np.array([9.0, effect, 0.0, 0.0])
    return JointEstimate(("a1_m1", "a1_m0"), (0,), values, variance * np.eye(4))


def test_levels_are_compared_by_cochrans_q():
    effects, variances = np.array([1.0, 3.0, -2.0]), np.array([1.0, 2.0, 4.0])
    found = compare_levels(list(map(of_level, effects, variances / 2)), "nie1")
    q = ((effects - np.average(effects, weights=1 / variances)) ** 2 / variances).sum()
    assert found == pytest.approx((q, 2, chi2.sf(q, 2)))


def test_what_moves_two_levels_together_is_no_difference_between_them():
    tied = [replace(of_level(x), spread=np.array([[5.0, 0.8, 0.0, 0.2]])) for x in (0.0, 2.0)]
    assert compare_levels(tied, "nie1").statistic == pytest.approx(4 / (2 - 2 * 0.36))
