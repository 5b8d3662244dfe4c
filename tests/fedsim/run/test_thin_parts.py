"""A thin site, pool or subgroup is left out and reported, and `check` foresees what remains."""

import numpy as np
import pandas as pd
import pytest

import fedsim
from fedsim.errors import InputError
from fedsim.kernel.contributions import Gram
from fedsim.protocols.full.estimates.steps.residuals import EstimatorKey
from fedsim.protocols.full.variance.steps.predicted import PredictVariance
from fedsim.study.loading import merge

from tests.support.cohorts import STUDY, analyze, cohort, numbers, serious, warned
from tests.sweep.studies import build


def refusing(monkeypatch, site, when=lambda layout: True):
    """The variance step of one site finds that it has too few patients."""
    honest = PredictVariance.at_site

    def at_site(step, influences, setup, layout, shared, name):
        if name == site and when(layout):
            patients = np.arange(2)
            key = EstimatorKey(0, "onestep")
            yield step.common(Gram(np.ones((len(layout.mean_positions), 2)), patients), key)
        yield from honest(step, influences, setup, layout, shared, name)

    at_site.__wrapped__ = honest  # so that it is supplied with the same needs
    monkeypatch.setattr(PredictVariance, "at_site", at_site)


def test_a_site_found_thin_in_the_last_round_is_left_out(monkeypatch, tmp_path):
    rows = cohort(2400, tuple("tpqr"))
    expected = analyze(rows, data={"sources": ["p", "q"]})
    refusing(monkeypatch, "r")
    result = analyze(rows, tmp_path)
    assert serious(result, "Site r is left out", "fewer than 5 patients")
    np.testing.assert_allclose(numbers(result), numbers(expected), atol=0.002)
    assert any("redone" in risk for risk in result.document["privacy"]["risks"])
    assert not fedsim.audit(tmp_path).problems


def test_a_site_that_is_thin_in_a_subgroup_alone_stays_in_the_whole(monkeypatch, data):
    sections = {"analysis": {"subgroups": ["stage"], "effects": ["nie1"]}}
    expected = analyze(data, **sections)
    refusing(monkeypatch, "q", lambda layout: "q" not in layout.subgroups[0].withheld_by)
    result = analyze(data, **sections)
    np.testing.assert_allclose(numbers(result), numbers(expected), atol=1e-12)
    assert warned(result, "stage=I rests on the other sources", "at q")


def test_a_pool_member_with_too_few_patients_at_risk_is_left_out_before_any_sum():
    tiny = cohort(400, ["r"], 1, missing=0).query("event == 0").groupby("a").head(5)
    tiny = tiny.assign(time=np.r_[0.1, np.full(9, 3.0)])
    rows = pd.concat([cohort(1500), tiny])
    result = analyze(rows, variables={"covariates": []}, analysis={"pooling": "both"})
    assert serious(result, "Site r is left out", "at risk")
    assert not any("redone" in risk for risk in result.document["privacy"]["risks"])


def test_thin_slopes_of_a_subgroup_are_withheld():
    chosen = {"size": "100", "effects": "nie1", "min_cell": 10, "mediator": "continuous"}
    notes = []
    for seed in range(3):
        case = build(chosen | {"estimators": "weighting", "subgroups": True}, seed)
        result = fedsim.analyze(case.tables, study=case.study)
        assert not any("redone" in risk for risk in result.document["privacy"]["risks"])
        notes += result.warnings
    assert any("withholds some of its derivatives" in note for note in notes)


@pytest.mark.parametrize("analysis", [{}, {"pooling": "both"}, {"borrow": True}], ids=str)
def test_check_refuses_what_no_model_could_be_fitted_to(analysis):
    """Only patients who leave in the first interval have the mediator."""
    rows = cohort(1500, missing=0).assign(m=lambda x: x.m * (x.time == 1))
    study = merge(STUDY, {"analysis": analysis | {"preset": "textbook"}})
    (problem,) = fedsim.check(rows, study=study).problems
    with pytest.raises(InputError, match=r"- p, q: .* to show the effect of 'm") as refusal:
        fedsim.analyze(rows, study=study)
    assert refusal.value.problems == [problem]
