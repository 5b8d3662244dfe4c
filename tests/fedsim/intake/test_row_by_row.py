"""In a private run, an added row of any file leaves every other row as it was read, and moves no
release by more than its bound."""

import csv

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from experiments.leaks.population import stand_in
from experiments.leaks.views import run_tapped
from fedsim.api import deployment_from
from fedsim.intake.holdings import Holdings
from fedsim.intake.instructions import Mending, PublicDomains, Reading

from tests.support.cohorts import STUDY, cohort
from tests.support.private import private, releases_before_noise, seeded_deployment

STAGES = {"I": "früh", "II": "spät", "III": "zuletzt"}
CODES = {1: "früh", 2: "spät", 3: "zuletzt"}
SETTINGS = private(20, privacy={"levels": {"stage": list(STAGES.values())}})
EVERYONE = cohort(2400).replace({"stage": STAGES})
ROWS = EVERYONE[EVERYONE.site == "p"].drop(columns="site").head(30).reset_index(drop=True)
CODED = ROWS.assign(stage=ROWS.stage.map({name: code for code, name in CODES.items()}))

NUMBERS = st.sampled_from([0, 1, 2, 9, -1, 0.5, 1e200, np.inf, np.nan]) | st.floats(-1e6, 1e6)
WORDS = st.sampled_from(
    ["", "1,5", "1.500", "yes", "n/a", "Unknown", "2020-01-01", "a;b|c", 'say "x"', "age", "é"]
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    view = run_tapped(seeded_deployment(EVERYONE, **SETTINGS)).coordinator
    facts = view.facts
    folder = tmp_path_factory.mktemp("files")

    def rows_of(name, write, encoding=None):
        write(folder / name)
        files = {"data": {"files": dict.fromkeys("tpq", folder / name), "encoding": encoding}}
        loader = deployment_from(None, STUDY, SETTINGS | files).loaders["p"]
        holdings = Holdings("p", loader)
        found = holdings.private_records(
            facts[Reading.__name__], facts[Mending.__name__], facts[PublicDomains.__name__]
        )
        variables = (values.numbers for values in found.variables.values())
        rows = np.array([found.arm, found.time, found.event, *variables], dtype=float).T
        return rows, releases_before_noise(view, "p", stand_in("p", ROWS, facts, own=holdings))

    return rows_of


def labelled(write):
    """Stata's format has no infinity."""
    return lambda rows, path: write(
        rows.clip(upper=1e300), str(path), variable_value_labels={"stage": CODES}
    )


WRITERS = {
    "csv": lambda rows, path: rows.to_csv(path, index=False),
    "tsv": lambda rows, path: rows.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "txt": lambda rows, path: rows.to_csv(path, index=False, sep=";", encoding="cp1252"),
    "xlsx": lambda rows, path: rows.to_excel(path, index=False),
    "parquet": lambda rows, path: rows.to_parquet(path),
    "rds": lambda rows, path: rdata.write_rds(path, rows.astype({"stage": "category"})),
    "xpt": lambda rows, path: pyreadstat.write_xport(rows, str(path)),
    "dta": labelled(pyreadstat.write_dta),
    "sav": labelled(pyreadstat.write_sav),
}
UNTYPED = ("csv", "tsv", "txt", "xlsx")


def assert_one_more_at_most(with_row, without):
    (after, moved), (before, usual) = with_row, without
    assert moved.keys() == usual.keys() and len(usual) >= 7
    for name, (total, bound) in moved.items():
        assert np.linalg.norm(total - usual[name][0]) <= bound * (1 + 1e-9), name
    assert len(before) == len(ROWS) and not np.isnan(before[:, :5]).all(axis=0).any()
    assert len(after) - len(before) in (0, 1)
    np.testing.assert_array_equal(after[-len(before) :], before)


@pytest.mark.parametrize("ending", WRITERS)
@settings(max_examples=12, suppress_health_check=[HealthCheck.too_slow])
@given(st.data())
def test_no_added_row_changes_another(read, ending, data):
    rows = CODED if ending in ("dta", "sav") else ROWS
    cells = NUMBERS | WORDS if ending in UNTYPED else NUMBERS
    added = {name: data.draw(WORDS if rows[name].dtype.kind == "O" else cells) for name in rows}
    more = pd.concat([pd.DataFrame([added]), rows], ignore_index=True)
    encoding = "cp1252" if ending == "txt" else None
    before, after = (
        read(f"rows.{ending}", lambda path, x=x: WRITERS[ending](x, path), encoding)
        for x in (rows, more)
    )
    assert_one_more_at_most(after, before)


@pytest.mark.parametrize(
    "line",
    [
        "60,spät,1,1,1,2,1".encode("cp1252"),
        b"60,\x81\x8d\xff,1,1,1,2,1",
        b"60," + b"\0" * 1500 + b",1,1,1,2,1",
        "60,\U0010fffd,1,1,1,2,1".encode(),
        b"age,stage,a,m,site,time,event",
        b'60,"II,1,1,1,2,1',
        b"60,I,I,1,1,1,2,1",
        b"60,I",
    ],
    ids=[
        "another encoding",
        "no encoding",
        "zero bytes",
        "the reader's own mark",
        "a header",
        "a stray quotation mark",
        "too many cells",
        "too few",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_nor_does_a_line_of_odd_bytes(read, line, encoding):
    header, body = ROWS.to_csv(index=False).encode(encoding).split(b"\n", 1)
    before, after = (
        read("rows.csv", lambda path, x=x: path.write_bytes(b"\n".join(x)), encoding)
        for x in ([header, body], [header, line, body])
    )
    assert_one_more_at_most(after, before)


@pytest.mark.parametrize("ending", ["dta", "sav", "xpt", "rds"])
def test_nor_a_cell_of_odd_bytes_in_a_statistical_file(read, ending):
    write = {
        "dta": pyreadstat.write_dta,
        "sav": pyreadstat.write_sav,
        "xpt": pyreadstat.write_xport,
    }
    more = pd.concat([ROWS.head(1).assign(stage="QQQQ"), ROWS], ignore_index=True)

    def write_with(rows, path):
        if ending == "rds":
            rdata.write_rds(path, rows.astype({"stage": object}), compression=None)
        else:
            write[ending](rows, str(path))
        path.write_bytes(path.read_bytes().replace(b"QQQQ", b"sp\xe4t"))

    before, after = (
        read(f"rows.{ending}", lambda path, x=x: write_with(x, path)) for x in (ROWS, more)
    )
    assert_one_more_at_most(after, before)


@pytest.mark.parametrize("row_names", [False, True])
@pytest.mark.parametrize("line", ["60\tI\t1\t1\t1\t2\t1", "x\t60\tI\t1\t1\t1\t2\t1", '"60\tI'])
def test_nor_whether_the_other_rows_have_names_or_quoted_cells(read, row_names, line):
    text = ROWS.to_csv(sep="\t", index=row_names, quoting=csv.QUOTE_NONNUMERIC)
    header, body = text.removeprefix('""\t').split("\n", 1)
    before, after = (
        read("rows.tsv", lambda path, x=x: path.write_text("\n".join(x)))
        for x in ([header, body], [header, line, body])
    )
    assert_one_more_at_most(after, before)
