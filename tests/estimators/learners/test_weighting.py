"""Every learner takes weights."""

import numpy as np
import pytest

from tests.support.cohorts import analyze, cohort

SMALL = {"trees": 10, "depth": 3}


@pytest.mark.parametrize(
    "learner",
    [
        "glm",
        "ridge",
        "splines",
        {"kind": "boosting", "trees": 40},
        {"kind": "forest"} | SMALL,
        {"kind": "stack", "candidates": ["ridge", "glm"]},
        "sklearn.linear_model:LogisticRegression",
        "sklearn.discriminant_analysis:LinearDiscriminantAnalysis",  # which has no `sample_weight`
    ],
    ids=str,
)
def test_a_hazard_from_a_sample_by_outcome_gives_the_risk_of_the_whole(learner):
    """The g-formula rests on the learner alone. Without weights its risk is 0.2 too high."""
    whole = cohort(4500, ("t", "p"), missing=0).assign(w=lambda x: 3.0 - 2 * x.event)
    sampled = whole[np.random.default_rng(0).random(len(whole)) < 1 / whole.w]
    sections = {
        "analysis": {"preset": "textbook", "estimators": ["gformula"], "effects": ["total"]},
        "learners": {"hazard": learner},
    }
    found = analyze(sampled, variables={"sampling_weight": "w"}, **sections).curves()
    expected = analyze(whole, **sections).curves()
    np.testing.assert_allclose(found.estimate, expected.estimate, atol=0.04)
