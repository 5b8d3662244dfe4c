"""Newton, FedAvg and SCAFFOLD against pooled fits."""

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LogisticRegression

from tests.support.cohorts import analyze, cohort, warned
from tests.support.membership import membership


@pytest.mark.parametrize(
    "federation",
    [
        {},
        {"optimizer": "fedavg", "step": 1.5, "tolerance": 1e-8},
        {"optimizer": "scaffold", "epochs": 5, "tolerance": 1e-8},
        {"optimizer": "scaffold", "epochs": 2, "participation": 0.6, "tolerance": 1e-9},
    ],
)
def test_converged_optimisers_agree_with_a_pooled_fit(federation):
    found, x, classes, report = membership(cohort(1500), **federation)
    np.testing.assert_allclose(
        found, sm.MNLogit(classes, sm.add_constant(x)).fit(disp=0).predict(), atol=1e-5
    )
    assert report["converged"]


@pytest.mark.parametrize("optimizer", ["newton", "fedavg"])
def test_the_penalty_is_algorithm_ones(optimizer):
    data = cohort(1000, sites=("t", "p"))
    found, x, classes, _ = membership(data, optimizer=optimizer, penalty=0.05, tolerance=1e-9)
    expected = (
        LogisticRegression(C=1 / (0.05 * len(data)), tol=1e-10).fit(x, classes).predict_proba(x)
    )
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_fedavg_says_when_it_stopped_short_or_drifted(data):
    for settings in ({"step": 1e-3, "tolerance": 1e-4}, {"step": 1.0, "epochs": 5}):
        result = analyze(
            data, analysis={"preset": "textbook"}, federation={"optimizer": "fedavg", **settings}
        )
        assert warned(result, "did not converge", "gradient norm")
