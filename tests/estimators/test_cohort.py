"""Follow-up on the grid, and folds."""

import numpy as np
import pytest

from estimators.cohort import bin_followup, draw_folds


def test_follow_up_is_rounded_up_for_events_and_to_the_nearest_point_for_censoring():
    time = np.array([31, 60, 61, 44, 45, 74, 76, 95, 200, 0.1 * 3 * 200])
    event = np.array([1, 1, 1, 0, 0, 0, 0, 1, 0, 1]) > 0
    last, failed = bin_followup(time, event, 30.0, [60, 90, 120], 2)
    assert last.tolist() == [1, 1, 2, 0, 1, 1, 2, 3, 3, 1]
    assert failed.tolist() == [True] * 3 + [False] * 6 + [True]


@pytest.mark.parametrize("seed", range(5))
def test_folds_share_rare_events_and_rare_mediators_evenly(seed):
    rng = np.random.default_rng(seed)
    event, flag = rng.random((2, 400)) < 0.03
    folds = draw_folds(rng.integers(2, size=400), event, flag, 5, rng)
    for rows in (event, flag, folds >= 0):
        assert np.ptp(np.bincount(folds[rows], minlength=5)) <= 1
