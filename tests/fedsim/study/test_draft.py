"""Drafting a study file."""

import fedsim

from tests.support.cohorts import command


def test_init_drafts_a_study_that_runs_and_overwrites_nothing(data, tmp_path):
    data.rename(columns={"a": "treated", "m": "response"}).to_csv(
        tmp_path / "trial.csv", index=False
    )
    assert command("init", tmp_path / "trial.csv").returncode == 0
    assert not fedsim.check(tmp_path / "trial.toml", federation={"backend": "local"}).problems
    assert command("init", tmp_path / "trial.csv").returncode == 2
