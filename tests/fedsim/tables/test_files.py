"""Files as people save them."""

import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import fedsim
from fedsim import InputError, limits

from tests.support.cohorts import (
    STUDY,
    analyze,
    cohort,
    numbers,
    warned,
)

ROWS = cohort(900, sites=("t", "Île-de-France", "7"))


TEXTBOOK = {"preset": "textbook", "effects": ["nie1"], "curves": False}


def read(path, **sections):
    data = {"file": path, "sources": ["Île-de-France", 7]} | sections.pop("data", {})
    return fedsim.analyze(study=STUDY, data=data, analysis=TEXTBOOK, **sections)


@pytest.fixture(scope="module")
def clean():
    return numbers(analyze(ROWS, analysis=TEXTBOOK))


def csv(rows=ROWS, **options):
    return rows.to_csv(index=False, **options)


def spaced(cell):
    return f"  {cell} " if isinstance(cell, str) else cell


TEXTS = {
    "byte-order mark": csv().encode("utf-8-sig"),
    "UTF-16": csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": csv().encode("utf-16-be"),
    "Windows code page": csv().encode("cp1252"),
    "decomposed accents": csv().replace("Î", "I\u0302").encode(),
    "semicolons and decimal commas": csv(sep=";", decimal=",").encode(),
    "quoted decimal commas": csv(decimal=",").encode(),
    "a declared separator": ("sep=|\n" + csv(sep="|")).encode(),
    "CRLF": csv(lineterminator="\r\n").encode(),
    "CR": csv(lineterminator="\r").encode(),
    "blank rows": csv().replace("\n", "\n\n,,,,,,,\n", 40).encode(),
    "a title": ("Trial export; site, age\n\n" + csv().replace("site,", "Site,", 1)).encode(),
    "spaces and case": csv(ROWS.map(spaced).rename(columns=lambda c: f" {c.upper()} ")).encode(),
    "mixed case labels": csv(
        ROWS.assign(stage=ROWS.stage.where(ROWS.index % 2 == 0, ROWS.stage.str.lower()))
    ).encode(),
    "NA": csv(na_rep="NA").encode(),
    "dots": csv(na_rep=".").encode(),
    "yes and true": csv(
        ROWS.assign(
            a=ROWS.a.map({1: "Yes", 0: "no"}),
            event=ROWS.event > 0,
            m=ROWS.m.map({1: "TRUE", 0: "false"}),
        )
    ).encode(),
    "7.0 for 7": csv(
        ROWS.assign(site=ROWS.site.where((ROWS.site != "7") | (ROWS.index % 2 == 0), "7.0"))
    ).encode(),
    "column order": csv(ROWS.iloc[:, ::-1]).encode(),
    "trailing separators": csv().replace("\n", ",,\n").encode(),
    "every cell quoted": csv(quoting=1).encode(),
    "the header again": (csv(ROWS[:400]) + csv(ROWS[400:])).encode(),
    "a cell of two lines": csv(ROWS.assign(m2='a "long",\nnote')).encode(),
    "spaces around quotes": csv(quoting=1).replace('","', '" , "').encode(),
    "spaces": csv(sep=" ", na_rep="NA").encode(),
    "aligned columns": ROWS.to_string(index=False).encode(),
    "row names from R": ROWS.to_csv(sep=" ", na_rep="NA", index_label=False).encode(),
    "a very long cell": csv(ROWS.assign(m2=["a, b " * 10**5, *ROWS.m2[1:]])).encode(),
    "an unused column twice": csv(pd.concat([ROWS, ROWS.m2], axis=1)).encode(),
    "bad bytes in an unused column": csv(ROWS.assign(m2="?")).encode().replace(b"?", b"\x81\xff"),
    "a stray mark in an unused column": csv(ROWS.assign(m2="?")).replace("?", '"5', 1).encode(),
    "gzip": gzip.compress(csv().encode()),
}


@pytest.mark.parametrize("variant", TEXTS)
def test_text_variants_give_the_clean_result(tmp_path, clean, variant):
    (tmp_path / "rows.csv").write_bytes(TEXTS[variant])
    np.testing.assert_allclose(numbers(read(tmp_path / "rows.csv")), clean, atol=1e-10)


def excel(rows, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame([["Notes"]]).to_excel(book, sheet_name="About", index=False)
        book.sheets["About"]["XFD1048576"] = "a stray cell"
        rows.to_excel(book, sheet_name="Rows", index=False, startrow=2)


WRITERS = {
    "tsv.gz": lambda rows, path: rows.to_csv(path, sep="\t", index=False),
    "parquet": lambda rows, path: rows.astype({"stage": "category", "m": "boolean"}).to_parquet(
        path
    ),
    "xlsx": excel,
    "dta": lambda rows, path: rows.astype({"stage": "category"}).to_stata(
        path, write_index=False, version=118, value_labels={"a": {0: "control", 1: "drug"}}
    ),
    "sav": lambda rows, path: pyreadstat.write_sav(rows, path),
    "xpt": lambda rows, path: pyreadstat.write_xport(rows, path),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_each_site_may_use_its_own_format(tmp_path, clean, ending):
    files = {}
    for index, (site, rows) in enumerate(ROWS.groupby("site")):
        own = "parquet" if site == "t" else ending
        files[site] = tmp_path / f"{index}.{own}"
        WRITERS[own](rows.drop(columns="site"), files[site])
    np.testing.assert_allclose(numbers(read(None, data={"files": files})), clean, atol=1e-10)


DATED = {"time": None, "start_date": "start", "end_date": "end"}


def dated(form, days=200):
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(ROWS.index % days, "D")
    ends = start + pd.to_timedelta(ROWS.time.to_numpy(), "D")
    return ROWS.assign(
        start=start.strftime(form) if form else start, end=ends.strftime(form) if form else ends
    )


BARE_DATES = (None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%d-%b-%y")
DATES_WITH_TIMES = ("%d/%m/%Y 10:30", "%Y-%m-%dT08:00:00Z", "%m/%d/%Y 1:05 PM", "%d%b%Y:10:30:00")


@pytest.mark.parametrize("form", [*BARE_DATES, *DATES_WITH_TIMES])
def test_follow_up_as_two_dates(clean, form):
    np.testing.assert_allclose(
        numbers(analyze(dated(form), variables=DATED, analysis=TEXTBOOK)), clean, atol=1e-10
    )


def test_serial_dates_and_durations(clean):
    rows = dated(None)
    serials = {name: (rows[name] - pd.Timestamp("1899-12-30")).dt.days for name in ("start", "end")}
    durations = rows.end - rows.start
    for result in (
        analyze(rows.assign(**serials), variables=DATED, analysis=TEXTBOOK),
        analyze(rows.assign(time=durations), analysis=TEXTBOOK),
        analyze(rows.assign(time=durations.astype(str)), analysis=TEXTBOOK),
    ):
        np.testing.assert_allclose(numbers(result), clean, atol=1e-10)


@pytest.mark.parametrize(
    ("form", "never"), [("%Y-%m-%d", "9999-12-31"), ("%d/%m/%Y", "31/12/9999")]
)
def test_an_open_end_is_follow_up_to_the_latest_date(clean, form, never):
    rows = dated(form)
    rows.loc[(rows.time == 3) & (rows.event == 0) & (rows.index % 200 < 190), "end"] = never
    result = analyze(rows, variables=DATED, analysis=TEXTBOOK)
    np.testing.assert_allclose(numbers(result), clean, atol=1e-10)
    assert warned(result, "open end", "'end'")


@pytest.mark.parametrize("how", ["sav range", "sav label", "dta label"])
def test_values_that_a_file_calls_missing_are_blanks(tmp_path, clean, how):
    rows, path = ROWS.fillna({"m": 9}), tmp_path / f"rows.{how[:3]}"
    write = pyreadstat.write_sav if "sav" in how else pyreadstat.write_dta
    if "range" in how:
        write(rows, path, missing_ranges={"m": [9]})
    else:
        write(rows, path, variable_value_labels={"m": {9: "Not recorded"}})
    result = read(path)
    np.testing.assert_allclose(numbers(result), clean, atol=1e-10)
    assert warned(result, "'m'", "its file calls missing")


@pytest.mark.parametrize("spelling", [None, "latin-1", "Latin1", "ISO_8859-1", "wlatin1", "l1"])
def test_a_latin_1_sas_file_under_any_spelling(tmp_path, clean, spelling):
    path = tmp_path / "rows.xpt"
    pyreadstat.write_xport(ROWS.replace({"Île-de-France": "#le-de-France"}), path)
    path.write_bytes(path.read_bytes().replace(b"#le-de", "Île-de".encode("latin-1")))
    np.testing.assert_allclose(numbers(read(path, data={"encoding": spelling})), clean, atol=1e-10)


def test_ambiguous_dates_need_their_format(clean):
    rows = dated("%d/%m/%Y", days=8)
    with pytest.raises(InputError, match="date_format"):
        analyze(rows, variables=DATED)
    result = analyze(rows, variables=DATED, data={"date_format": "%d/%m/%Y"}, analysis=TEXTBOOK)
    np.testing.assert_allclose(numbers(result), clean, atol=1e-10)


def test_ambiguous_numbers_need_their_decimal_mark(tmp_path, clean):
    (tmp_path / "rows.csv").write_text(
        csv(ROWS.assign(age=[f"{100 * age:,.0f}" for age in ROWS.age], m=ROWS.m.astype("Int64")))
    )
    with pytest.raises(InputError, match=r"'age'.*data\.decimal"):
        read(tmp_path / "rows.csv")
    np.testing.assert_allclose(
        numbers(read(tmp_path / "rows.csv", data={"decimal": "."})), clean, atol=1e-9
    )


def test_an_assumed_code_page_and_rows_without_a_site_are_reported(tmp_path):
    rows = ROWS.assign(site=ROWS.site.where(ROWS.index >= 6))
    (tmp_path / "rows.csv").write_bytes(csv(rows).encode("cp1252"))
    result = read(tmp_path / "rows.csv")
    assert warned(result, "Windows-1252") and warned(result, "6 rows", "'site'")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("rows.csv", b"", "empty"),
        ("rows.csv", (csv() + "t,61,5,I,1,1,1,1,1\n").encode(), "line 902 has 9 cells"),
        ("rows.csv", (csv() + 't,"61').encode(), "quotation marks"),
        ("rows.csv", csv(ROWS.rename(columns={"m2": "age"})).encode(), "two columns"),
        ("rows.csv", csv().replace(",1\nt,", ',"1\nt,', 1).encode(), "quotation marks"),
        ("rows.csv", gzip.compress(csv().encode())[:-20], "cannot be read"),
        ("rows.parquet", csv().encode(), "cannot be read"),
    ],
    ids=["empty", "shifted", "unquoted", "twice", "left open", "cut short", "misnamed"],
)
def test_a_broken_file_is_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read(tmp_path / name)


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "rows.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path / "rows.csv")


def test_a_small_gzip_of_too_many_rows_and_too_many_covariates_are_refused(tmp_path):
    block = gzip.compress(b"t,60,I,1,1,1,1,1\n" * 10**6)
    (tmp_path / "rows.csv.gz").write_bytes(gzip.compress(csv().encode()) + block * 200)
    with pytest.raises(InputError, match="over the limit of 10,000,000 rows"):
        read(tmp_path / "rows.csv.gz")
    with pytest.raises(InputError, match="5,001 covariates and mediators"):
        read(tmp_path / "absent.csv", variables={"covariates": [f"x{i}" for i in range(5000)]})


@pytest.mark.parametrize("treated", [None, 1, "drug"])
def test_a_labelled_stata_treatment_is_known_by_code_or_label(tmp_path, clean, treated):
    labels = {"a": {0: "control", 1: "drug"}}
    ROWS.to_stata(tmp_path / "rows.dta", write_index=False, version=118, value_labels=labels)
    result = read(tmp_path / "rows.dta", variables={"treated": treated})
    np.testing.assert_allclose(numbers(result), clean, atol=1e-10)
