"""One synthetic example of each ordinary slip, from `tests/inputs`, and its right behaviour."""

import tomllib

import numpy as np
import pytest

import fedsim
from fedsim import InputError
from fedsim.study.drafting.draft import draft_study
from fedsim.tables.table import FileOptions

from tests.support.cohorts import ROOT, effect, numbers, serious

INPUTS = ROOT / "tests" / "inputs"
REFUSED = {
    "horizon-past-followup": "A, B: the horizon 60 is beyond its follow-up in 'months'",
    "event-coded-1-2-one-site": r"Site B: column 'died'.*codes differ.*recode\.died",
    "mediator-coded-1-2-one-site": r"Site B: column 'resp'.*levels differ.*recode\.resp",
    "mediator-labels-differ": r"Site B: column 'resp'.*levels differ.*recode\.resp",
    "cnsr": "Sites A, B: the name of column 'CNSR' says censoring.*event_value = 0",
    "censored-have-no-time": "Sites A, B: column 'end'.*every row left is an event",
    "xlsx-thousands-points": r"column 'cost'.*data\.decimal",
}
WARNED = {
    "time-unit-one-site": ("Site B", "'months'", "multiply.months = 0.03285"),
    "age-in-months-one-site": ("Site B", "'age'", "multiply.age = 0.08333"),
    "code-999-mediator": ("A, B", "'sbp'", "missing.sbp = [999]"),
    "duplicate-rows": ("A, B, T", "patients seem to repeat", "id ="),
    "site-called-NA": ("'site'", "[data.sites.NA]"),
}
AS_CLEAN = ("stata-repeated-label", "spss", "space-separated", "stray-cell")
MENDED = {
    "event-coded-1-2-one-site": {"data": {"sites": {"B": {"recode": {"died": {1: 0, 2: 1}}}}}},
    "cnsr": {"variables": {"event_value": 0}},
    "age-in-months-one-site": {"data": {"sites": {"B": {"multiply": {"age": 0.0833333}}}}},
}


def study(name):
    return INPUTS / name / "study.toml"


@pytest.fixture(scope="module")
def clean():
    return fedsim.analyze(study("clean"))


def test_every_folder_is_tested():
    alone = {"clean", "init-guess", "dates-with-times"}
    assert {path.name for path in INPUTS.iterdir()} == {*REFUSED, *WARNED, *AS_CLEAN, *alone}


def test_clean_data_raises_nothing(clean):
    assert not clean.warnings and not fedsim.check(study("clean")).warnings
    for name, expected in (("nie1", 0.163), ("total", 0.246)):  # with other folds
        found = effect(clean, name=name)
        assert abs(found["estimate"] - expected) < found["se"] / 2


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_mean_what_the_study_says_is_refused_by_both_commands(name):
    with pytest.raises(InputError, match=REFUSED[name]) as refusal:
        fedsim.analyze(study(name))
    assert fedsim.check(study(name)).problems[0] == refusal.value.problems[0]


@pytest.mark.parametrize("name", WARNED)
def test_what_looks_odd_stands_beside_the_answer(name):
    result = fedsim.analyze(study(name))
    (warning,) = serious(result, *WARNED[name])
    assert warning in fedsim.check(study(name)).warnings
    assert result.summary().index("can change the answer") < result.summary().index("Estimator")


@pytest.mark.parametrize("name", [*AS_CLEAN, *MENDED])
def test_other_formats_and_mended_studies_give_the_clean_numbers(clean, name):
    result = fedsim.analyze(study(name), **MENDED.get(name, {}))
    np.testing.assert_allclose(numbers(result), numbers(clean), atol=1e-9)
    assert not result.warnings


def test_a_site_called_na_is_kept_by_the_line_that_the_warning_shows():
    result = fedsim.analyze(study("site-called-NA"), data={"sites": {"NA": {}}})
    assert "NA" in result.document["outcome_sources"] and not result.warnings


def test_dates_with_times_are_read_as_the_bare_dates(tmp_path):
    timed = study("dates-with-times")
    bare = timed.with_name("data.csv").read_text().replace(" 10:30", "")
    (tmp_path / "bare.csv").write_text(bare)
    expected = fedsim.analyze(timed, data={"file": tmp_path / "bare.csv"})
    np.testing.assert_array_equal(numbers(fedsim.analyze(timed)), numbers(expected))


def test_init_prefers_exact_names_and_does_not_guess():
    draft = tomllib.loads(draft_study(INPUTS / "init-guess/data.csv", "data.csv", FileOptions()))
    assert (draft["data"]["site"], draft["variables"]["treatment"]) == ("Clinic", "treat")
    assert draft["variables"]["mediators"] == ["FILL IN"]
