"""Each kind of slip in several forms, on a family of cohorts. Each is named, with its remedy."""

import numpy as np
import pandas as pd
import pytest

from fedsim import InputError

from tests.support.cohorts import SEEDS, serious, warned
from tests.support.registries import analyze, at, check, registry


@pytest.fixture(scope="module", params=SEEDS)
def rows(request):
    return registry(request.param)


def refused(found, *words):
    return any(all(word in problem for word in words) for problem in found.problems)


def some(rows, share):
    return np.random.default_rng(0).random(len(rows)) < share


def cut_at(rows, end, which):
    late = which & (rows.months > end)
    return rows.assign(months=rows.months.mask(late, end), died=rows.died.mask(late, 0))


@pytest.mark.parametrize("seed", range(30))
def test_clean_cohorts_raise_nothing(seed):
    found = check(registry(seed), variables={"id": "patient"} if seed % 2 else {})
    assert not found.problems and not found.serious


@pytest.mark.parametrize("pooling", ["none", "both"])
@pytest.mark.parametrize("arms", [[0], [1], [0, 1]])
def test_a_site_followed_too_briefly_supplies_no_outcome(rows, arms, pooling):
    rows = cut_at(rows, 20, (rows.site == "B") & rows.arm.isin(arms))
    found = check(rows, analysis={"pooling": pooling})
    assert serious(found, "Site B is left out as an outcome source", "'months'", "followup.horizon")
    assert refused(check(cut_at(rows, 20, rows.arm.isin(arms))), "horizon 24 is beyond")


def test_follow_up_that_ends_just_short_is_ordinary(rows):
    found = check(cut_at(rows, 23.8, True))
    assert not found.problems and not found.serious


@pytest.mark.parametrize("factor", [4.35, 30.4, 365.25])
def test_a_grid_that_is_too_long_is_refused(rows, factor):
    found = check(rows, followup={"grid": [12 * factor, 24 * factor]})
    assert refused(found, "'months'", "one unit")


@pytest.mark.parametrize("factor", [12, 30.4, 365.25])
def test_a_grid_that_is_too_short_is_named(rows, factor):
    found = check(rows, followup={"grid": [12 / factor, 24 / factor]})
    assert serious(found, "another scale", "'months'", "followup.grid")


@pytest.mark.parametrize(
    ("column", "codes", "variables"),
    [
        ("died", {0: 1, 1: 2}, {"event_value": 1}),
        ("died", {0: 2, 1: 1}, {"event_value": 1}),
        ("died", {0: "alive", 1: "dead"}, {"event_value": 1}),
        ("died", {0: 1, 1: 2}, {}),
        ("arm", {0: 1, 1: 2}, {"treated": 1}),
        ("arm", {0: "placebo", 1: "drug"}, {}),
        ("response", {0: 2, 1: 1}, {}),
        ("response", {0: -1, 1: 1}, {}),
        ("response", {0: "NR", 1: "R"}, {}),
    ],
)
def test_codes_that_differ_at_one_site_are_refused(rows, column, codes, variables):
    found = check(at(rows, "B", **{column: lambda d: d[column].map(codes)}), variables=variables)
    assert refused(found, "B", f"'{column}'", f"recode.{column}")


def test_a_covariate_with_other_labels_is_named(rows):
    found = check(at(rows, "B", sex=lambda d: d.sex.map({"F": "female", "M": "male"})))
    assert serious(found, "Site B", "'sex'", "recode.sex")


def test_events_and_censoring_swapped_at_one_site_are_named(rows):
    assert serious(check(at(rows, "B", died=lambda d: 1 - d.died)), "Site B", "'died'", "swapped")


@pytest.mark.parametrize(
    ("site", "column", "factor"),
    [
        ("B", "months", 30.4375),
        ("B", "months", 1 / 12),
        ("B", "sbp", 0.1333),
        ("B", "weight", 2.2046),
        ("B", "age", 365.25),
        ("T", "weight", 1000),
    ],
)
def test_another_unit_at_one_site_is_named(rows, site, column, factor):
    found = check(at(rows, site, **{column: lambda d: d[column] * factor}))
    assert serious(found, site, f"'{column}'", "another unit", f"multiply.{column}")


@pytest.mark.parametrize(
    ("column", "code", "share"),
    [
        ("sbp", 999, 0.05),
        ("sbp", -99, 0.2),
        ("sbp", 0, 0.05),
        ("age", -1, 0.05),
        ("weight", 999.9, 0.05),
        ("weight", 8888, 0.4),
        ("response", 9, 0.08),
        ("months", 9999, 0.05),
    ],
)
def test_a_code_for_unknown_is_named_and_its_line_mends_it(rows, column, code, share):
    rows = at(rows, "B", **{column: lambda d: d[column].mask(some(d, share), code)})
    assert serious(check(rows), "Site B", f"`missing.{column} = [{code}]`")
    mended = check(rows, variables={"missing": {column: [code]}})
    assert not mended.problems and not serious(mended, "code for unknown")


def test_a_code_that_few_patients_have_is_not_quoted(rows):
    rows = at(rows, "B", sbp=lambda d: d.sbp.mask(np.arange(len(d)) < 2, 8888))
    (warning,) = serious(check(rows), "Site B", "'sbp'", "code for unknown")
    assert "8888" not in warning


@pytest.mark.parametrize("name", ["CNSR", "os_cnsr"])
def test_cdiscs_censoring_column_needs_its_value(rows, name):
    rows = rows.assign(**{name: 1 - rows.died})
    assert refused(check(rows, variables={"event": name}), f"'{name}'", "event_value = 0")
    assert not check(rows, variables={"event": name, "event_value": 0}).problems


@pytest.mark.parametrize("name", ["cens", "censored", "os_cens", "isCensored", "Censor flag"])
def test_another_name_for_censoring_is_warned_of_until_its_value_is_given(rows, name):
    rows = rows.assign(**{name: rows.died})
    found = check(rows, variables={"event": name})
    assert not found.problems and serious(found, f"'{name}'", "event_value = 0")
    assert not check(rows, variables={"event": name, "event_value": 1}).warnings


def test_so_is_one_sites_own_name_for_it(rows):
    tables = dict(iter(rows.groupby("site")))
    tables["A"] = tables["A"].rename(columns={"died": "cens"})
    found = check(tables, data={"sites": {"A": {"columns": {"died": "cens"}}}})
    assert not found.problems and serious(found, "Site A", "'cens'", "recode.died")


def by_interval(rows):
    ends = rows.months.map(lambda last: [*np.arange(6, last, 6), last])
    long = rows.assign(end=ends).explode("end")
    return long.assign(died=long.died * (long.end == long.months), months=long.end.astype(float))


@pytest.mark.parametrize(
    "repeat",
    [
        lambda d: pd.concat([d, d]),
        lambda d: pd.concat([d, d, d]),
        lambda d: pd.concat([d, d[some(d, 0.15)]]),
        by_interval,
    ],
)
def test_patients_who_repeat_are_suspected_and_with_an_identifier_refused(rows, repeat):
    rows = pd.concat([rows[rows.site != "B"], repeat(rows[rows.site == "B"])])
    assert serious(check(rows), "Site B", "repeat", "id =")
    found = check(rows, variables={"id": "patient"})
    assert refused(found, "Site B", "'patient'", "one row a patient") and "ZQ" not in repr(found)


@pytest.mark.parametrize(("died", "left"), [(0, "an event"), (1, "censored")])
def test_blank_times_that_remove_one_kind_of_patient(rows, died, left):
    found = check(at(rows, "B", months=lambda d: d.months.mask(d.died == died)))
    assert refused(found, "Site B", "'months'", f"every row left is {left}")
    found = check(at(rows, "B", months=lambda d: d.months.mask((d.died == died) & some(d, 0.5))))
    assert serious(found, "Site B", "'months'", "biases survival")


def test_blank_events_that_mean_none(rows):
    rows = at(rows, "B", died=lambda d: d.died.mask(d.died == 0))
    assert refused(check(rows), "Site B", """`recode.died = { "" = 0 }`""")
    assert not check(rows, data={"sites": {"B": {"recode": {"died": {"": 0}}}}}).problems


@pytest.mark.parametrize("arm", [0, 1])
def test_an_arm_without_events(rows, arm):
    quiet = rows.assign(died=rows.died * (rows.arm != arm))
    with pytest.raises(InputError, match=r"no events.*'died'"):
        analyze(quiet)
    assert serious(check(rows.where(rows.site != "B", quiet)), "Site B", "no events", "'died'")


def test_warnings_that_can_change_the_answer_come_first():
    rows = registry(0)
    rows = rows.assign(age=rows.age.mask(some(rows, 0.03)))
    result = analyze(at(rows, "B", weight=lambda d: d.weight * 2.2))
    assert "another unit" in result.warnings[0]
    assert warned(result, "'age'", "blank") and not serious(result, "'age'", "blank")
