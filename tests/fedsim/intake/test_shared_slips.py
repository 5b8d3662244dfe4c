"""The studies of ../shared/slips, each with what it should be told or should give."""

import pytest

import fedsim
from fedsim import InputError

from tests.support.cohorts import ROOT, effect, serious

SLIPS = ROOT.parent / "shared" / "slips"
pytestmark = pytest.mark.skipif(not SLIPS.exists(), reason="../shared/slips is absent")

TOLD = {
    "landmark-left-out": ("'sbp6'", "about time 6", "followup.landmark"),
    "visit-times-in-months": ("'sbp6'", "`time`", "unit of 'days'"),
    "visits-swapped": ("'sbp12'", "out of order", "variables.visits"),
    "start-stop": ("repeat", '`id = "id"`', '`row_time = "start"`'),
    "ever-responded": ("'ever'", "immortal time", "[derive]"),
    "outcome-as-covariate": ("'vital'", "gives the outcome", "variables.covariates"),
    "post-treatment-covariate": ("'sbp12'", "after the start", "variables.covariates"),
    "arms-swapped-one-site": ("Site B", "swapped", "recode.arm = { 1 = 0, 0 = 1 }"),
    "causes-swapped-one-site": ("Site B", "swapped", "recode.status = { 1 = 2, 2 = 1 }"),
    "site-without-competing-events": ("Site B", "no competing event", "data.outcome_sources"),
    "same-file-three-sites": ("A, B, C", "same patients", "data.sources"),
    "second-spelling-of-event": ("'Deceased'", 'event_value = ["Dead", "Deceased"]'),
    "small-site-stops-run": ("Site D is left out",),
}
MADE_UP_FOR = {"case-cohort": 0.032, "ill-patients-miss-the-visit": 0.167}
CLEAN = ("false-repeats", "two-columns-differ-in-case")


def study(name, which="study"):
    return SLIPS / name / f"{which}.toml"


def test_every_folder_is_tried():
    alone = ("dp-wide-bounds", "dp-event-typo", "false-unit-alarm")
    assert {x.name for x in SLIPS.iterdir() if x.is_dir()} == {*TOLD, *MADE_UP_FOR, *CLEAN, *alone}


@pytest.mark.slow
@pytest.mark.parametrize("name", TOLD)
def test_a_slip_is_told_by_both_commands_and_its_mended_study_is_not(name):
    assert serious(fedsim.check(study(name)), *TOLD[name])
    assert serious(fedsim.analyze(study(name)), *TOLD[name])
    if study(name, "mended").exists():
        assert not serious(fedsim.analyze(study(name, "mended")))


@pytest.mark.parametrize("name", MADE_UP_FOR)
def test_mediators_that_are_missing_by_outcome_are_made_up_for(name):
    result = fedsim.analyze(study(name))
    total = effect(result, name="total")
    assert total["ci"][0] < MADE_UP_FOR[name] < total["ci"][1] and not serious(result)


@pytest.mark.parametrize("name", CLEAN)
def test_clean_data_raise_nothing(name):
    assert not serious(fedsim.analyze(study(name)))


def test_patients_who_truly_differ_get_no_advice_to_multiply():
    found = fedsim.check(study("false-unit-alarm"))
    assert serious(found, "Site C", "'prior_days'")
    assert not any(word in text for text in found.warnings for word in ("multiply", "unit"))


def test_private_runs_say_what_they_cannot_see():
    with pytest.raises(InputError, match=r"No events were counted.*event_value"):
        fedsim.analyze(study("dp-event-typo"))
    assert serious(fedsim.analyze(study("dp-wide-bounds")), "'crp'", "privacy.bounds", "Narrow")
