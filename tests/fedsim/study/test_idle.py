"""A setting that can have no effect is named, and really has none."""

import numpy as np
import pytest

import fedsim
from fedsim.study.loading import merge, nested

from tests.support.cohorts import STUDY, analyze, cohort, numbers, warned

ONE_SHOT = {"federation": {"protocol": "oneshot"}}
GFORMULA = {"analysis": {"estimators": ["gformula"]}}
WITH_LEARNER = GFORMULA | {"learners": {"nested": "glm"}}
BOTH = {"analysis": {"pooling": "both"}}
IDLE = [
    (BOTH, "analysis.weights", {"p": 1, "q": 0}),
    (BOTH, "analysis.borrow", True),
    (BOTH, "analysis.small_sites", "leave_out"),
    ({}, "analysis.history", "last_visit"),
    ({}, "analysis.ipcw", "printed"),
    ({}, "followup.early_events", "include"),
    ({}, "federation.epochs", 5),
    ({}, "privacy.bounds", {"age": [0, 120]}),
    ({}, "network.straggler_delay", 3),
    ({"analysis": {"blanks": "flag"}}, "analysis.imputations", 10),
    ({"data": {"sources": ["p"]}}, "analysis.weights", "size"),
    (GFORMULA, "analysis.folds", 3),
    (GFORMULA, "analysis.truncate", False),
    (GFORMULA, "analysis.treatment_probability", 0.3),
    (WITH_LEARNER, "learners.hazard", "splines"),
    (WITH_LEARNER, "learners.censoring", "glm"),
    (GFORMULA, "federation.optimizer", "fedavg"),
    (ONE_SHOT, "federation.penalty", 1.0),
    (ONE_SHOT | {"learners": {"hazard": "ridge"}}, "learners.membership", "ridge"),
]
ROWS = cohort(1200)


def run(sections):
    return analyze(ROWS, **merge({"analysis": {"effects": ["nie1"], "curves": False}}, sections))


@pytest.mark.parametrize(("others", "key", "value"), IDLE, ids=[key for _, key, _ in IDLE])
def test_it_is_named_once_and_changes_no_number(others, key, value):
    without = run(others)
    with_it = run(merge(others, nested(key, value)))
    assert sum(f"`{key}` has no effect" in text for text in with_it.warnings) == 1
    assert not warned(without, "has no effect")
    np.testing.assert_allclose(numbers(with_it), numbers(without), atol=1e-12)


def test_settings_that_work_together_are_not_named():
    sections = {
        "analysis": {"pooling": "outcome", "weights": "size", "folds": 2, "truncate": False},
        "learners": {"hazard": "ridge", "nested": "ridge"},
        "federation": {"optimizer": "fedavg", "epochs": 2},
    }
    assert not warned(fedsim.check(ROWS, study=merge(STUDY, sections)), "has no effect")
