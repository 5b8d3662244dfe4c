"""R's files. R itself wrote them, from `tests/reference/frames.R`."""

import pandas as pd
import pytest

from fedsim import InputError
from fedsim.tables.files import read_table
from fedsim.tables.table import FileOptions

from tests.support.cohorts import REFERENCE

EXPECTED = {
    "id": [1, 2, None],
    "arm": ["placebo", "drug", None],
    "town": ["Zürich", None, "Paris"],
    "died": [True, False, None],
    "marker": [1.5, None, -2],
    "entered": [pd.Timestamp("2020-02-29"), None, pd.Timestamp("1969-12-31")],
    "seen": [pd.Timestamp("2021-06-01 00:30"), None, pd.Timestamp("2021-01-01 23:30")],
    "followed": [7, None, 17.5],
    "smokes": ["never", "daily", None],
}


@pytest.mark.parametrize("name", ["frames.rds", "frames.rda"])
def test_each_kind_of_column(name):
    frame = read_table(REFERENCE / name, list(EXPECTED), FileOptions()).frame
    assert {x: [None if pd.isna(cell) else cell for cell in frame[x]] for x in frame} == EXPECTED


def test_of_two_frames_that_fit_one_is_named():
    with pytest.raises(InputError, match="'others' and 'trial' both fit"):
        read_table(REFERENCE / "frames.rda", ["id"], FileOptions())
    assert len(read_table(REFERENCE / "frames.rda", ["id"], FileOptions(sheet="others")).frame) == 2


def test_a_list_is_no_column():
    with pytest.raises(InputError, match="'notes' is a list"):
        read_table(REFERENCE / "frames.rds", ["notes"], FileOptions())


@pytest.mark.parametrize("kept", [0, 10, 200])
def test_a_cut_file_is_named(tmp_path, kept):
    (tmp_path / "cut.rds").write_bytes((REFERENCE / "frames.rds").read_bytes()[:kept])
    with pytest.raises(InputError, match=r"cut\.rds"):
        read_table(tmp_path / "cut.rds", ["id"], FileOptions())
