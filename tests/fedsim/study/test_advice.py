"""Advice is given only where it can be followed."""

import pytest

import fedsim
from fedsim.errors import InputError
from fedsim.study.advice import can_follow
from fedsim.study.loading import load_study

from tests.support.cohorts import STUDY, analyze, cohort

ONE_SHOT = 'federation.protocol = "oneshot"'


@pytest.mark.parametrize(
    ("sections", "line", "expected"),
    [
        ({}, ONE_SHOT, True),
        ({"variables": {"competing_value": 2}}, ONE_SHOT, False),
        ({"federation": {"protocol": "oneshot"}}, ONE_SHOT, False),
        ({"analysis": {"pooling": "both"}}, 'analysis.weights = "size"', False),
        ({}, "analysis.level = 7", False),
    ],
)
def test_a_line_must_change_the_study_have_an_effect_and_leave_it_valid(sections, line, expected):
    assert can_follow(load_study(STUDY, sections), line) == expected


@pytest.mark.parametrize(("budget", "variables"), [(5, {}), (3, {}), (5, {"competing_value": 2})])
def test_too_small_a_budget_advises_one_shot_only_where_that_works(budget, variables):
    (problem,) = fedsim.check(
        cohort(), study=STUDY, variables=variables, federation={"max_rounds": budget}
    ).problems
    assert (ONE_SHOT in problem) == (budget == 5 and not variables)


def test_a_refusal_counts_no_warning_among_its_problems():
    rows = cohort().assign(
        time=lambda x: x.time.clip(upper=2), age=lambda x: x.age.mask(x.index % 3 == 0)
    )
    with pytest.raises(InputError, match="0/0") as refusal:
        analyze(rows, analysis={"estimators": ["ipcw"], "ipcw": "printed", "blanks": "flag"})
    assert len(refusal.value.problems) == 1 and "blanks in column 'age'" in str(refusal.value)
