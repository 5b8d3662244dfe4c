"""In a private run one line of a text file is one row, and an ordinary run warns of cells that
span lines."""

import gzip
import random

import pytest

import fedsim
from fedsim.tables.files import read_table
from fedsim.tables.table import FileOptions, OneSite

from tests.support.cohorts import cohort, serious, write_study
from tests.support.consortium import Consortium, succeed
from tests.support.private import private

WANTED = ("age", "stage", "absent")
PIECES = ['"', '"', '""', '" ', ",", ",", ";", "\t", " ", "\r", "\n", "\0", "\x1a", "\ufeff"]
PIECES += ["\x85", "\u2028", "\x0c", "\\", "é", "7", "x", "sep=;", "age;stage;absent;"]
BYTES = {  # that are half a character, or that change a decoder's state
    "utf-8": b"\xe2\x82",
    "utf-8-sig": b"\xf0",
    "cp1252": b"\x81",
    "gb18030": b"\x81\x30",
    "iso2022_jp": b"\x1b$B",
    "utf-16": "\ud800".encode("utf-16-le", "surrogatepass"),
}


def private_rows(path, encoding=None):
    table = read_table(path, WANTED, FileOptions(encoding, ".", row_by_row=True))
    return table.frame.to_numpy().tolist()


@pytest.mark.parametrize("encoding", BYTES)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_any_added_line_adds_one_row_at_most_and_changes_no_other(tmp_path, encoding, end):
    rng = random.Random(f"{encoding}{end}")
    mark = "".encode(encoding)
    pieces = [x for x in PIECES if x != end[-1]]

    def encoded(text):
        return text.encode(encoding, "replace").removeprefix(mark)

    def odd_line(separator):
        def cell():
            text = encoded("".join(rng.choices(pieces, k=rng.randrange(4))))
            return text + BYTES[encoding] if rng.random() < 0.2 else text

        return encoded(separator).join(cell() for _ in range(rng.choice([1, 3, 3, 4])))

    def read(lines, pack):
        (tmp_path / "rows.csv").write_bytes(pack(mark + encoded(end).join([*lines, b""])))
        return private_rows(tmp_path / "rows.csv", encoding)

    for _ in range(25):
        separator = rng.choice(",;\t ")
        pack = rng.choice([bytes, gzip.compress])
        header = encoded(separator.join(["age", "stage", rng.choice(["note", '"note', 'no"te'])]))
        lines = [encoded(separator.join([str(age), f'"I{separator}I"', "x"])) for age in range(4)]
        lines += [odd_line(separator) for _ in range(4)]
        rng.shuffle(lines)
        added = odd_line(separator)
        place = rng.randrange(len(lines) + 1)
        if end == "\r":  # an LF straight after the header would change the header's own end
            lines.insert(0, encoded(separator.join("9xx")))
            place += 1
        before = read([header, *lines], pack)
        after = read([header, *lines[:place], added, *lines[place:]], pack)
        assert all([str(age), f"I{separator}I"] in before for age in range(4))
        assert before in (after, *(after[:i] + after[i + 1 :] for i in range(len(after)))), added


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ('age,stage,n\n1,I,"x\n2,I,x\n3,I,y"\n', [["1", "I"], ["2", "I"], ["3", "I"]]),
        ('age,stage,n\n1,"I\nI",x\n2,"a, ""b""",x\n', [["", ""], ["", ""], ["2", 'a, "b"']]),
        ('"A title\nage,stage,"n\n1,I,x"\n', [["1", "I"]]),
        ("age,stage\n1,I\r2,I\n3,I\r\n", [["", ""], ["3", "I"]]),
        ("age,stage\nage;stage;absent\n1,I\n", [["", ""], ["1", "I"]]),
    ],
    ids=["stray marks", "a cell of two lines", "marks at the top", "a lone CR", "a better header"],
)
def test_each_line_is_one_row(tmp_path, text, rows):
    (tmp_path / "rows.csv").write_bytes(text.encode())
    assert private_rows(tmp_path / "rows.csv") == rows


def test_a_title_that_mentions_two_columns_is_not_the_header(tmp_path):
    (tmp_path / "rows.csv").write_text("Trial of time to event\nage,a,m,time,event\n60,1,0,5,1\n")
    wanted = ["age", "a", "m", "time", "event"]
    table = read_table(tmp_path / "rows.csv", wanted, FileOptions(decimal=".", row_by_row=True))
    assert table.frame.to_numpy().tolist() == [["60", "1", "0", "5", "1"]]


@pytest.mark.parametrize(
    ("written", "declared", "stage"),
    [
        ("utf-8", None, "spät"),
        ("cp1252", "cp1252", "spät"),
        ("utf-16-be", "utf-16-be", "spät"),
        ("utf-16", "cp1252", "spät"),
        ("cp1252", None, "sp\ufffdt"),
        ("utf-8", "cp1252", "spÃ¤t"),
    ],
)
def test_only_the_declared_encoding_is_tried(tmp_path, written, declared, stage):
    (tmp_path / "rows.csv").write_bytes("age,stage\n1,spät\n".encode(written))
    assert private_rows(tmp_path / "rows.csv", declared) == [["1", stage]]


def with_line_breaks(count):
    """Return a cohort in which `count` patients of site p have a note of two lines."""
    rows = cohort(900).assign(note="none")
    rows.loc[rows.index[rows.site == "p"][:count], "note"] = "first\nsecond"
    return rows


@pytest.mark.parametrize("per_site", [False, True])
@pytest.mark.parametrize(
    ("count", "words"),
    [(4, "cells in fewer than 5 rows"), (12, "12 cells"), (-2, "cells in all or nearly all rows")],
)
def test_a_check_counts_the_cells_that_span_lines(tmp_path, per_site, count, words):
    found = fedsim.check(write_study(tmp_path, with_line_breaks(count), per_site=per_site))
    (warning,) = (text for text in found.warnings if "span lines" in text)
    assert warning.startswith(f"Site p: {words} span lines, in column 'note'.")
    assert "second" not in warning and not serious(found, "span lines")


def test_a_check_tells_of_a_header_that_spans_lines(tmp_path):
    study = write_study(tmp_path, cohort(900).assign(**{"a\nnote": "none"}))
    assert any("header spans lines" in text for text in fedsim.check(study).warnings)


def test_a_site_of_a_common_file_has_only_its_own_cells(tmp_path, monkeypatch):
    monkeypatch.setattr("fedsim.tables.text._BLOCK", 500)
    rows = cohort(900).assign(note="none")
    rows.loc[::7, "note"] = "first\nsecond"
    rows.to_csv(tmp_path / "rows.csv", index=False)
    table = read_table(tmp_path / "rows.csv", ["site"], FileOptions(), OneSite("site", ("p",)))
    own = rows[rows.site == "p"].reset_index()
    assert table.spanning.to_dict() == dict.fromkeys(own.index[own.note != "none"], "note")


def test_a_private_run_says_nothing_of_them(tmp_path):
    study = write_study(tmp_path, with_line_breaks(12), per_site=True, **private(20))
    fedsim.analyze(study, out=tmp_path / "out")
    written = [path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file()]
    assert written and not any(b"span lines" in each for each in written)


def test_the_steward_is_told_of_them_before_approving_a_private_study(tmp_path):
    consortium = Consortium(tmp_path, with_line_breaks(12), **private(20))
    shown = succeed("site", "approve", tmp_path / "p", consortium.proposal, "--yes")
    assert "12 cells span lines, in column 'note'" in " ".join(shown.split())
