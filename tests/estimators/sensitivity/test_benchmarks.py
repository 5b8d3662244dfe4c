"""What a covariate adds, against two regressions."""

import numpy as np
import pytest

from estimators.cohort import Cohort, Column
from estimators.sensitivity.benchmarks import Projections


def test_what_is_lost_is_the_rise_in_squared_error_without_the_covariates_terms():
    rng = np.random.default_rng(0)
    x, b, m = rng.normal(size=400), *(1.0 * (rng.random((2, 400)) < 0.5))
    columns = (
        Column("x", "covariate", True),
        Column("b", "covariate"),
        Column("m", "mediator", depth=1),
    )
    rows = np.arange(400)
    cohort = Cohort(np.array([x, b, m]), 0 * rows, 1 + 0 * rows, rows, rows > 0, rows, rows[None])
    in_group, survival = rows % 2 == 0, np.sin(x + b + m)
    projections = Projections(cohort, in_group, columns, [range(1), range(1, 2)], 5)
    found = projections.gains(survival[in_group], survival[in_group], np.ones(200))

    def squared_error(*terms):
        design = np.array([each * factor for each in terms for factor in (1, m)]).T
        return np.linalg.lstsq(design[in_group], survival[in_group])[1].item()

    one = np.ones(400)
    whole = squared_error(one, x, x * x, b, x * b)
    expected = [squared_error(one, b) - whole, squared_error(one, x, x * x) - whole]
    assert found.survival_lost == pytest.approx(expected, rel=1e-6)
    assert found.odds_lost == pytest.approx([0, 0], abs=1e-6)
    assert found.odds_kept == pytest.approx([400, 400], rel=0.02)
