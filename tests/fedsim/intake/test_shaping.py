"""Tables as hospitals keep them give the numbers of the same patients, one to a row."""

import numpy as np
import pandas as pd
import pytest

import fedsim
from fedsim import InputError
from fedsim.study.loading import merge

from tests.support.cohorts import STUDY, cohort, numbers, warned

WIDE = cohort(1200).assign(id=lambda x: x.index + 1, time=lambda x: 10 * x.time + 10)
BASE = merge(
    STUDY,
    {
        "variables": {"id": "id"},
        "followup": {"grid": [20, 30], "landmark": 10},
        "analysis": {"preset": "textbook", "effects": ["nie1"], "curves": False},
    },
)
WINDOW = {"column": "value", "window": [5, 10]}
START = pd.Timestamp("2020-01-01") + pd.to_timedelta(WIDE.id % 400, "D")


def analyze(rows, **sections):
    return fedsim.analyze(rows, study=merge(BASE, sections))


@pytest.fixture(scope="module")
def clean():
    return numbers(analyze(WIDE))


def assert_same(result, clean):
    np.testing.assert_allclose(numbers(result), clean, rtol=0, atol=1e-9)


def long_rows():
    """Only the value of day 8 is the mediator, and only the first row has the right age."""
    wrong = 1 - WIDE.m.fillna(0)
    visits = [
        WIDE.assign(day=0, value=wrong),
        WIDE.assign(day=6, value=wrong.mask(WIDE.m.isna()), age=0.0),
        WIDE.assign(day=8, value=WIDE.m, age=1.0),
        WIDE.assign(day=9, value=np.nan, age=2.0),
        WIDE.assign(day=12, value=wrong, age=3.0),
    ]
    return pd.concat(visits).drop(columns="m").sample(frac=1, random_state=0)


def with_labs(folder, main, labs, table=None, **sections):
    labs.to_csv(folder / "labs.csv", index=False)
    data = {"tables": {"labs": {"file": folder / "labs.csv"} | (table or {})}}
    return analyze(main, **merge({"data": data}, sections))


@pytest.mark.parametrize("wanted", [{"kind": "OS"}, {"kind": ["os", "x"], "flag": 1}])
def test_a_filter_keeps_its_rows_and_counts_the_others(clean, wanted):
    others = WIDE.assign(kind="PFS", flag=1.0, event=1 - WIDE.event)
    result = analyze(pd.concat([others, WIDE.assign(kind="OS", flag=1.0)]), data={"where": wanted})
    assert_same(result, clean)
    (flow,) = (each for each in result.document["patients"] if each["site"] == "p")
    count = (WIDE.site == "p").sum()
    assert flow["read"] == 2 * count and list(flow["left_out"].values()) == [count]


def test_a_filter_that_keeps_nothing_is_named():
    with pytest.raises(InputError, match="no row has 'OSS' in 'kind'"):
        analyze(WIDE.assign(kind="OS"), data={"where": {"kind": "OSS"}})


def test_a_long_table_in_any_order(clean, tmp_path):
    result = analyze(long_rows(), data={"row_time": "day"}, derive={"m": WINDOW})
    assert_same(result, clean)
    result.save(tmp_path)
    assert "outside the window" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("pick", ["first", "last", "mean", "min", "max"])
def test_each_pick_is_that_of_pandas(tmp_path, pick):
    rng = np.random.default_rng(0)
    labs = pd.concat([WIDE.assign(day=day) for day in (4, 5, 7, 10, 11)], ignore_index=True)
    labs = labs.assign(value=labs.a + rng.normal(size=len(labs))).sample(frac=0.8, random_state=0)
    inside = labs[labs.day.between(5, 10)].sort_values("day")
    expected = WIDE.assign(m=WIDE.id.map(inside.groupby("id").value.agg(pick)))
    result = with_labs(
        tmp_path,
        WIDE.drop(columns="m"),
        labs[["id", "day", "value"]],
        {"row_time": "day"},
        derive={"m": WINDOW | {"table": "labs", "pick": pick}},
    )
    assert_same(result, numbers(analyze(expected)))


def start_and_stop():
    first = WIDE.assign(start=0, time=8, event=0, value=np.nan)
    return pd.concat([first, WIDE.assign(start=8, value=WIDE.m)]).drop(columns="m")


def test_rows_from_start_to_stop(clean):
    assert_same(analyze(start_and_stop(), data={"row_time": "start"}, derive={"m": WINDOW}), clean)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.assign(event=x.event.mask(x.id % 9 == 0, 1 * (x.start == 0))), "before their"),
        (
            lambda x: x.assign(
                start=x.start + 11 * (x.id % 9 == 0), time=x.time + 11 * (x.id % 9 == 0)
            ),
            "delayed entry",
        ),
        (lambda x: pd.concat([x, x[x.start == 8].assign(time=50)]), "two rows with one time"),
    ],
)
def test_rows_that_the_first_and_last_would_misread_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        analyze(change(start_and_stop()), data={"row_time": "start"}, derive={"m": WINDOW})


def test_a_further_table_is_matched_whatever_the_spelling_and_its_losses_are_counted(
    tmp_path, clean
):
    labs = pd.DataFrame({"patient": WIDE.id.map(" {:05d}".format), "m": WIDE.m, "test": "CRP"})
    strangers = labs.head(40).assign(patient=lambda x: "X" + x.patient.str.strip())
    labs = pd.concat([labs.assign(test="ALT", m=9), labs, strangers])
    table = {"id": "patient", "where": {"test": "CRP"}}
    result = with_labs(tmp_path, WIDE.drop(columns="m"), labs, table)
    assert_same(result, clean)
    found = fedsim.check(
        WIDE.drop(columns=["m", "site"]),
        study=BASE | {"data": {"tables": {"labs": {"file": tmp_path / "labs.csv"} | table}}},
    )
    counts = dict(zip(found.further_rows.Rows, found.further_rows.Count.astype(int), strict=True))
    assert sorted(counts.values()) == [40, len(WIDE), len(WIDE)]


def test_each_site_has_its_own_further_table_and_the_same_identifiers(tmp_path, clean):
    rows = WIDE.assign(id=WIDE.groupby("site").cumcount())
    files = {site: tmp_path / f"{site}.csv" for site in "pq"}
    for site, path in files.items():
        rows[rows.site == site][["id", "m"]].to_csv(path, index=False)
    assert_same(analyze(rows.drop(columns="m"), data={"tables": {"labs": {"files": files}}}), clean)


def test_rows_timed_by_dates(tmp_path, clean):
    main = WIDE.assign(entered=START, left=START + pd.to_timedelta(WIDE.time, "D"))
    labs = long_rows().assign(taken=lambda x: START[x.index] + pd.to_timedelta(x.day, "D"))
    labs[["id", "taken", "value"]].to_csv(tmp_path / "labs.csv", index=False)
    study = merge(
        BASE,
        {
            "data": {"tables": {"labs": {"file": tmp_path / "labs.csv", "row_time": "taken"}}},
            "derive": {"m": WINDOW | {"table": "labs"}},
            "variables": {"start_date": "entered", "end_date": "left"},
        },
    )
    del study["variables"]["time"]
    assert_same(fedsim.analyze(main.drop(columns=["m", "time"]), study=study), clean)


def test_an_event_by_a_time_is_no_for_a_patient_without_a_row(tmp_path):
    early = WIDE[WIDE.m == 1].assign(day=10)
    late = WIDE[WIDE.id % 2 == 0].assign(day=11)
    result = with_labs(
        tmp_path,
        WIDE.drop(columns="m"),
        pd.concat([late, early])[["id", "day"]],
        derive={"m": {"table": "labs", "column": "day", "by": 10}},
    )
    assert_same(result, numbers(analyze(WIDE.assign(m=WIDE.m.fillna(0)))))


def test_bands_hold_their_lower_end_and_serve_as_subgroups():
    rows = WIDE.assign(age=WIDE.age.round())
    sections = {"variables": {"covariates": ["band"]}, "analysis": {"subgroups": ["band"]}}
    result = analyze(rows, derive={"band": {"column": "age", "cuts": [55, 65]}}, **sections)
    names = ["under 55", "55 to under 65", "65 or more"]
    by_hand = rows.assign(band=pd.cut(rows.age, [0, 55, 65, 200], right=False, labels=names))
    expected = analyze(by_hand, **sections)
    assert set(result.subgroups().level) == set(names)
    pd.testing.assert_frame_equal(result.subgroups(), expected.subgroups())


@pytest.mark.parametrize(
    ("derive", "message"),
    [
        ({"m": WINDOW | {"window": [5, 12]}}, "after the landmark at 10"),
        ({"m": {"column": "value", "pick": "last"}}, "'m' was measured after time 10"),
        ({"m": {"column": "value", "pick": "max"}}, "'m' was measured after time 10"),
        ({"m": {"column": "day", "by": 11}}, "looks as far as time 11"),
        ({"m": WINDOW, "age": {"column": "age", "window": [0, 6]}}, "known at the start"),
        ({"m": WINDOW, "age": {"column": "age", "pick": "last"}}, "known at the start"),
        ({"m": WINDOW | {"table": "lab"}}, "the table 'lab', which the study lacks"),
    ],
)
def test_what_was_measured_too_late_is_refused(derive, message):
    with pytest.raises(InputError, match=message):
        analyze(long_rows(), data={"row_time": "day"}, derive=derive)


def test_a_mediator_that_changes_needs_a_window():
    with pytest.raises(InputError, match="changes between a patient's rows"):
        analyze(long_rows().rename(columns={"value": "m"}), data={"row_time": "day"})


def test_several_values_without_a_time_are_refused(tmp_path):
    labs = pd.concat([WIDE, WIDE.assign(m=1 - WIDE.m)])[["id", "m"]]
    with pytest.raises(InputError, match="several values in column 'm' of the table 'labs'"):
        with_labs(tmp_path, WIDE.drop(columns="m"), labs)


def test_a_further_table_of_other_identifiers_is_refused(tmp_path):
    with pytest.raises(InputError, match="both hold the same identifier"):
        with_labs(tmp_path, WIDE.drop(columns="m"), WIDE.assign(id=-WIDE.id)[["id", "m"]])


def test_the_policy_beside_a_further_table_binds(tmp_path):
    (tmp_path / "labs.csv.policy.toml").write_text("min_cell = 5000\n")
    with pytest.raises(fedsim.FedsimError, match=r"5,?000"):
        with_labs(tmp_path, WIDE.drop(columns="m"), WIDE[["id", "m"]])


def test_a_cdisc_flag_is_no_where_it_is_blank(clean):
    rows = WIDE.assign(DTHFL=np.where(WIDE.event, "Y", ""))
    result = analyze(rows, variables={"event": "DTHFL"})
    assert_same(result, clean)
    assert warned(result, "DTHFL", "a blank counts as N")


@pytest.mark.parametrize(
    ("sections", "key"),
    [
        ({"data": {"row_time": "day"}}, "data.row_time"),
        ({"derive": {"age": {"column": "age", "cuts": [60]}}}, "derive"),
        ({"variables": {"sampling_weight": "w"}}, "variables.sampling_weight"),
    ],
)
def test_differential_privacy_refuses_by_name_what_it_does_not_take(sections, key):
    with pytest.raises(InputError, match=key):
        analyze(WIDE, privacy={"epsilon": 1}, **sections)
