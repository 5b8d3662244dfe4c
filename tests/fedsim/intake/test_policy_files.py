"""A policy is found by every way to its data, and a misnamed one is an error."""

import os
import tomllib

import pandas as pd
import pytest

import fedsim
from fedsim.errors import DisclosureError, InputError
from fedsim.intake.policy_files import policy_of

from tests.support.cohorts import cohort, command_in_process, write_study


@pytest.fixture
def table(tmp_path):
    (tmp_path / "ward").mkdir()
    rows = cohort(300).assign(hiv=["pos"] * 6 + ["neg"] * 294)
    rows.to_csv(tmp_path / "ward" / "A.csv", index=False)
    return tmp_path / "ward" / "A.csv"


def give_policy(table, rules):
    table.with_name(f"{table.name}.policy.toml").write_text(rules)


def test_the_policy_beside_every_link_applies(table, tmp_path):
    give_policy(table, f'min_cell = 11\nsecret = "{"s" * 32}"')
    middle, last, folder = (tmp_path / name for name in ("middle.csv", "last.csv", "folder"))
    middle.symlink_to("ward/A.csv")
    give_policy(middle, f'max_rounds = 20\nmin_cell = 1\nsecret = "{"x" * 32}"')
    last.symlink_to(middle)
    folder.symlink_to(table.parent)
    os.link(table, table.with_name("hard.csv"))
    found = policy_of(last)
    assert (found.min_cell, found.max_rounds, found.secret) == (11, 20, "s" * 32)
    assert policy_of(folder / "A.csv") == policy_of(folder / "hard.csv") == policy_of(table)


@pytest.mark.parametrize("per_site", [False, True])
def test_check_through_a_link_meets_the_policy(tmp_path, per_site):
    study = write_study(tmp_path, cohort(), per_site=per_site)
    link = tmp_path / ("site0.csv" if per_site else "rows.csv")
    give_policy(link.rename(tmp_path / "real.csv"), "max_epsilon = 1")
    link.symlink_to("real.csv")
    with pytest.raises(DisclosureError, match="demands differential privacy"):
        fedsim.check(study)


@pytest.mark.parametrize(
    "name",
    [
        "A.policy.toml",
        "a.csv.policy.toml",
        "A.csv.Policy.TOML",
        "A.csv.policy",
        "A.csv.policy.toml.txt",
        "A.csv.polcy.toml",
        "A.cvs.policy.toml",
        "A.csv.toml",
        "A_policy.yaml",
        "policy.toml",
        "last_year.csv.policy.toml",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_misnamed_policy_is_an_error(table, name, encoding):
    table.with_name(name).write_text("min_cell = 11", encoding=encoding)
    with pytest.raises(InputError, match=rf"{name} looks like a policy.*A\.csv\.policy\.toml"):
        policy_of(table)


def test_so_is_a_broken_link_to_one(table):
    table.with_name("A.csv.policy.toml").symlink_to("gone.toml")
    with pytest.raises(InputError, match="its policy"):
        policy_of(table)


def test_other_files_are_not_taken_for_one(table):
    beside = {
        "A.toml": "format = 1\n[privacy]\nmin_cell = 20",
        "policy.csv": "holder,premium",
        "B.csv": "",
        "B.csv.policy.toml": "min_cell = 30",
        "B.csv.policy.toml~": "min_cell = 29",
        "shared_policy.toml": "min_cell = 7",
    }
    for name, text in beside.items():
        table.with_name(name).write_text(text)
    table.with_name("A.csv.policy.toml").symlink_to("shared_policy.toml")
    assert policy_of(table).min_cell == 7


def draft(table, name):
    command_in_process("init", table, "--out", table.with_name(name))
    return table.with_name(name).read_text()


def test_init_shows_no_more_than_the_policy_allows(table):
    assert "neg, pos" in draft(table, "open.toml")
    give_policy(table, "min_cell = 11")
    assert "neg, pos" not in draft(table, "strict.toml")
    give_policy(table, "max_epsilon = 1")
    before = draft(table, "private.toml")
    pd.read_csv(table).head(3).to_csv(table, index=False)
    assert draft(table, "again.toml") == before
    assert tomllib.loads(before)["privacy"]["epsilon"] == 1


def test_a_common_files_policy_hides_a_small_count_of_rows_without_a_site(tmp_path):
    rows = cohort()
    study = write_study(tmp_path, rows.assign(site=rows.site.mask(rows.index < 8)))
    assert any(text.startswith("8 rows with a blank") for text in fedsim.check(study).warnings)
    give_policy(tmp_path / "rows.csv", "min_cell = 11")
    assert any(text.startswith("Fewer than 11 rows") for text in fedsim.check(study).warnings)
