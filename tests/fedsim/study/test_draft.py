"""Drafting a study file."""

import tomllib

import numpy as np
import pandas as pd

import fedsim

from tests.support.cohorts import cohort, command, command_in_process


def test_init_drafts_a_study_that_runs_and_overwrites_nothing(data, tmp_path):
    data.rename(columns={"a": "treated", "m": "response"}).to_csv(
        tmp_path / "trial.csv", index=False
    )
    assert command("init", tmp_path / "trial.csv").returncode == 0
    assert not fedsim.check(tmp_path / "trial.toml", federation={"backend": "local"}).problems
    assert command("init", tmp_path / "trial.csv").returncode == 2


def drafted(rows, folder, name="trial.csv"):
    rows.to_csv(folder / name, index=False)
    assert command_in_process("init", folder / name).returncode == 0
    return (folder / name).with_suffix(".toml")


def test_a_long_table_gets_its_visits_and_their_windows(tmp_path):
    rows = cohort(900).drop(columns=["site", "m2"]).rename(columns={"a": "treated"})
    rows = rows.assign(id=rows.index, time=100 * rows.time + 100)
    rng = np.random.default_rng(0)
    visits = [
        rows.assign(day=day + bool(day) * rng.integers(-3, 4, 900), m=rng.normal(size=900))
        for day in (0, 30, 60)
    ]
    path = drafted(pd.concat(visits), tmp_path)
    study = tomllib.loads(path.read_text())
    assert study["data"]["row_time"] == "day" and "site" not in study["data"]
    assert [x["window"] for x in study["derive"].values()] == [[15, 45], [46, 75]]
    assert [visit["time"] for visit in study["variables"]["visits"]] == [45, 75]
    assert not fedsim.check(path, federation={"backend": "local"}).problems


def test_cdiscs_names_give_the_roles_and_the_filter(data, tmp_path):
    names = {"a": "TRTP", "time": "AVAL", "site": "SITEID"}
    rows = data.rename(columns=names).assign(USUBJID=data.index, CNSR=1 - data.event, ITTFL="Y")
    both = pd.concat([rows.assign(PARAMCD="OS"), rows.assign(PARAMCD="PFS")])
    text = drafted(both.drop(columns="event"), tmp_path).read_text()
    study = tomllib.loads(text)
    assert study["data"]["where"] == {"ITTFL": "Y", "PARAMCD": "FILL IN"} and "OS, PFS" in text
    roles = {
        "id": "USUBJID",
        "treatment": "TRTP",
        "time": "AVAL",
        "event": "CNSR",
        "event_value": 0,
    }
    assert roles.items() <= study["variables"].items() and study["data"]["site"] == "SITEID"


def test_rows_of_two_kinds_of_event_get_a_filter_and_a_derived_mediator(data, tmp_path):
    rows = data.assign(id=data.index)
    text = drafted(pd.concat([rows.assign(etype=1), rows.assign(etype=2)]), tmp_path).read_text()
    assert tomllib.loads(text)["data"]["where"] == {"etype": "FILL IN"}
    assert 'table = "others", column = "time", by =' in text
