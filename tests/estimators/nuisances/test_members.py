"""The weights within a pool, against the ratio of two known densities."""

import numpy as np
from scipy.stats import norm

from estimators.cohort import Cohort, Column
from estimators.nuisances.members import SiteMoments, block_with_history, member_weights, pool_law

COLUMNS = (Column("x", "covariate", True), Column("m", "mediator", True, 1))
LEVELS = (-0.5, 0.0, 0.5)


def site(level, rows=20_000):
    rng = np.random.default_rng(int(10 * level) + 10)
    x, arm, ones = rng.normal(size=rows), rng.integers(2, size=rows), np.ones(rows, int)
    m = level + 0.7 * x + 0.8 * arm + rng.normal(size=rows)
    return Cohort(np.array([x, m]), arm, ones, ones, ones < 0, np.arange(rows), ones[None])


def test_each_site_takes_on_the_pools_law_of_the_mediator():
    cohorts = [site(level) for level in LEVELS]
    lines = [block_with_history(each, COLUMNS, 1) for each in cohorts]
    within = np.mean([np.cov(each) for each in lines], axis=0)
    law = pool_law(COLUMNS, 1, within, [SiteMoments(20_000, x.mean(axis=1)) for x in lines])
    for level, rows in zip(LEVELS, cohorts, strict=True):
        before, weights = member_weights(rows, COLUMNS, [law])
        e = rows.x[1] - 0.7 * rows.x[0] - 0.8 * rows.arm
        expected = norm.pdf(e, 0, np.sqrt(1 + np.var(LEVELS))) / norm.pdf(e, level)
        usual = np.abs(e) < 1.5
        assert np.median(np.abs(weights / expected - 1)[usual]) < 0.03 and (before == 1).all()
        np.testing.assert_allclose(np.bincount(rows.arm, weights), np.bincount(rows.arm))
