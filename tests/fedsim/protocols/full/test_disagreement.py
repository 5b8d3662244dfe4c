"""Estimators that disagree by far more than chance are said to."""

import numpy as np
import pytest

import fedsim

from tests.support.cohorts import FIVE, analyze, cohort, effect, serious, warned
from tests.sweep.studies import build


def test_a_textbook_tmle_that_extreme_weights_throw_off_stands_beside_a_warning():
    case = build({"preset": "textbook", "holes": "column", "grid": "one", "effects": "total"}, 3)
    result = fedsim.analyze(case.tables, study=case.study)
    tmle, one_step = effect(result, "tmle", "total"), effect(result, "onestep", "total")
    assert abs(tmle["estimate"] - one_step["estimate"]) > 0.1
    assert serious(result, "disagree", f"{tmle['estimate']:.3g}", "by TMLE")


def test_a_wrong_parametric_model_is_found_by_the_others():
    rng = np.random.default_rng(0)
    rows = cohort(9000, missing=0)
    far = np.abs(rows.age - 60) > 8
    rows["a"] = 1 * (rng.random(len(rows)) < np.where(far, 0.8, 0.2))
    rows["event"] = 1 * (rng.random(len(rows)) < np.where(far, 0.8, 0.1))
    result = analyze(rows, analysis={"estimators": ["gformula", "tmle"], "effects": ["total"]})
    assert serious(result, "disagree", "by G-formula")


@pytest.mark.parametrize("seed", range(3))
def test_right_models_raise_no_alarm(seed):
    assert not warned(analyze(cohort(900, seed=seed), analysis={"estimators": FIVE}), "disagree")
