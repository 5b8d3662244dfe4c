"""What a file holds that a look at its cells would not show."""

from datetime import datetime

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import fedsim
from fedsim import InputError
from fedsim.tables.dates import days_between
from fedsim.tables.files import read_table
from fedsim.tables.table import FileOptions

from tests.support.cohorts import STUDY, analyze, cohort


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def read(book, folder, columns, **options):
    book.save(folder / "book.xlsx")
    return read_table(folder / "book.xlsx", columns, FileOptions(**options))


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    book = workbook(["age"], [1])
    old = book.create_sheet("old")
    old.append(["age", "stage"])
    old.append([2, 3])
    old.sheet_state = "hidden"
    assert read(book, tmp_path, ["age", "stage"]).frame.to_dict("list") == {"age": [1]}
    assert list(read(book, tmp_path, ["age", "stage"], sheet="old").frame.age) == [2]


def test_a_bare_serial_counts_from_its_workbooks_first_date(tmp_path):
    end = datetime(2020, 1, 11)
    book = workbook(["first", "last"], [datetime(2020, 1, 1), (end - datetime(1904, 1, 1)).days])
    book.epoch = CALENDAR_MAC_1904
    table = read(book, tmp_path, ["first", "last"])
    days, _ = days_between(table.frame["first"], table.frame["last"], None, table.serial_shift)
    assert list(days) == [10]


def test_merged_cells_and_bare_formulas_are_named(tmp_path):
    book = workbook(["id", "arm", "bmi"], [1, "drug", "=1+1"], [2, None, "=1+2"])
    book.active.merge_cells("B2:B3")
    for name, fault in (("arm", "merged cells"), ("bmi", "formulas without a stored value")):
        with pytest.raises(InputError, match=f"'{name}' has {fault}"):
            read(book, tmp_path, ["id", name])
    assert list(read(book, tmp_path, ["id"]).frame.id) == [1, 2]


@pytest.mark.parametrize(
    ("ending", "form", "a_day"),
    [
        ("dta", "%tdDD/NN/CCYY", 1),
        ("dta", "%tdMonth_dd,_CCYY", 1),
        ("dta", "%tcCCYY-NN-DD_HH:MM", 86_400_000),
        ("xpt", "NLDATE20.", 1),
        ("xpt", "E8601DT19.", 86_400),
    ],
)
def test_any_format_of_dates_beside_a_plain_one(tmp_path, ending, form, a_day):
    rows = pd.DataFrame({"first": [datetime(2020, 1, 1).date()], "last": [21_925.0 * a_day]})
    write = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport}[ending]
    write(rows, tmp_path / f"rows.{ending}", variable_format={"last": form})
    frame = read_table(tmp_path / f"rows.{ending}", list(rows), FileOptions()).frame
    assert list(days_between(frame["first"], frame["last"], None, 0)[0]) == [10]


def test_of_two_headers_that_differ_in_case_the_exact_one_is_taken(tmp_path):
    (tmp_path / "rows.csv").write_text("time,Time\n1,2\n")
    assert list(read_table(tmp_path / "rows.csv", ["Time"], FileOptions()).frame.Time) == ["2"]
    with pytest.raises(InputError, match="TIME"):
        read_table(tmp_path / "rows.csv", ["TIME"], FileOptions())


def test_control_characters_do_not_reach_the_report(tmp_path):
    rows = cohort(900, ("t", "p\x1b[2J", "q\u202e")).replace({"stage": {"I": "I\x07"}})
    result = analyze(rows, analysis={"subgroups": ["stage"]})
    result.save(tmp_path)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert not set("\x1b\x07\u202e") & set(report + result._repr_html_() + result.summary())


def test_check_refuses_too_many_pairs_as_analyze_does(monkeypatch):
    monkeypatch.setattr("fedsim.limits.ESTIMATES", 12)
    (problem,) = fedsim.check(cohort(900), study=STUDY).problems
    with pytest.raises(InputError) as refusal:
        analyze(cohort(900))
    assert refusal.value.problems == [problem]
