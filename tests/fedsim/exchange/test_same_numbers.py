"""Through an exchange a study gives what its rehearsal gave, whatever it asks for."""

import os
import shutil

import numpy as np
import pytest

import fedsim
from fedsim.exchange.proposal import read_proposal
from fedsim.exchange.proposing import job_proposed
from fedsim.node.allowance import rounds_of

from tests.support.cohorts import (
    FIVE,
    ROOT,
    cohort,
    command,
    command_in_process,
    effect,
    numbers,
    warned,
)
from tests.support.consortium import WAITING, Consortium, give_secret, succeed
from tests.support.private import private

STUDIES = {
    "pooling": {"analysis": {"pooling": "both", "subgroups": ["stage"]}},
    "borrowing": {"analysis": {"borrow": True}},
    "textbook": {"analysis": {"preset": "textbook", "estimators": FIVE}},
    "forest": {"analysis": {"preset": "forest"}},
    "later mediators": {"variables": {"later_mediators": ["m2"]}},
    "by mediator": {"variables": {"mediators": ["m", "m2"]}, "analysis": {"by_mediator": True}},
    "one shot": {"federation": {"protocol": "oneshot"}},
    "scaffold": {"federation": {"optimizer": "scaffold", "max_rounds": 12}},
    "bootstrap": {"analysis": {"bootstrap": 10, "level": 0.5}},
    "no masks": {"privacy": {"secure": False}},
    "all sites": {"data": {"target": ["t", "p", "q"], "sources": ["t", "p", "q"]}},
}


def assert_as_rehearsed(consortium):
    result, rehearsed = consortium.finish(), consortium.rehearsed()
    np.testing.assert_array_equal(numbers(result), numbers(rehearsed))
    assert result.warnings == rehearsed.warnings
    rounds = result.document["communication"]["rounds"]
    assert rounds == rehearsed.document["communication"]["rounds"]
    assert rounds <= rounds_of(job_proposed(read_proposal(consortium.proposal), {})).most
    for site in consortium.data:
        assert fedsim.audit(consortium.folder / site, compare=consortium.out).problems == []


def test_the_default_study_leaves_no_keys_and_nothing_readable(tmp_path):
    consortium = Consortium(tmp_path).approved()
    assert_as_rehearsed(consortium)
    assert [path.name for path in tmp_path.glob("*/runs/*/*")] == ["ended"] * 3
    assert str(tmp_path) not in consortium.proposal.read_text()
    assert ".csv" not in consortium.proposal.read_text()
    assert not any(b"stage" in path.read_bytes() for path in consortium.exchange.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("sections", STUDIES.values(), ids=STUDIES)
def test_other_studies(tmp_path, sections):
    assert_as_rehearsed(Consortium(tmp_path, **sections).allowing_all().approved())


@pytest.mark.slow
def test_a_site_maps_the_study_to_its_own_columns(tmp_path):
    consortium = Consortium(tmp_path)
    rehearsed = consortium.rehearsed()
    file = consortium.data["p"]
    file.write_text(file.read_text().replace("age", "ALTER", 1))
    with (tmp_path / "p" / "site.toml").open("a") as settings:
        settings.write('[mapping]\ncolumns = { age = "ALTER" }\n')
    np.testing.assert_array_equal(numbers(consortium.approved().finish()), numbers(rehearsed))


@pytest.mark.slow
def test_the_analyst_goes_on_without_a_silent_site(tmp_path):
    consortium = Consortium(tmp_path, cohort(2400, list("tpqr"))).approved().advance(4)
    for site in "tpq":
        consortium.answer(site)
    assert "waits for r." in consortium.analyze().stdout
    result = consortium.finish("--without", "r", silent="r")
    alone = fedsim.analyze(consortium.study, data={"sources": ["p", "q"]})
    assert list(result.document["lost_sites"]) == ["r"] and warned(result, "Site r")
    assert abs(effect(result)["estimate"] - effect(alone)["estimate"]) < 0.1 * effect(alone)["se"]


@pytest.mark.slow
def test_a_private_run_spends_its_budget_once_for_each_approval(tmp_path):
    consortium = Consortium(tmp_path, cohort(6000), **private(8)).approved()
    result = consortium.finish()
    own = fedsim.audit(tmp_path / "p", compare=consortium.out)
    assert own.problems == [] and own.spent["p"] == fedsim.audit(consortium.out).spent["p"]
    assert result.document["privacy"]["spent"]["p"]["epsilon"] == pytest.approx(8, rel=0.02)
    consortium.out = tmp_path / "again"
    consortium.analyze()
    assert consortium.answer("p").returncode == 2
    assert "another run has spent the privacy budget" in consortium.analyze().stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sections"),
    [
        ("discriminant:Discriminant", {"learners": {"censoring": "discriminant:Discriminant"}}),
        (
            "kaplan_meier:KaplanMeier",
            {"federation": {"protocol": "kaplan_meier:KaplanMeier", "max_rounds": 5}},
        ),
    ],
)
def test_an_installed_plugin_runs_once_it_is_approved_by_name(
    tmp_path, monkeypatch, name, sections
):
    monkeypatch.syspath_prepend(ROOT / "examples")
    consortium = Consortium(tmp_path, **sections)
    refused = command_in_process("site", "approve", tmp_path / "p", consortium.proposal, "--yes")
    assert refused.returncode == 2 and f"--plugin {name}" in refused.stderr
    consortium.approved("--plugin", name)
    # Each turn is a new process, as it is for an analyst: only then do a class's pickles differ.
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "examples"), prepend=os.pathsep)
    monkeypatch.setattr(consortium, "analyze", lambda: command(*consortium.analysts_command()))
    assert consortium.finish().tidy().equals(consortium.rehearsed().tidy())


@pytest.mark.slow
def test_one_cohort_with_a_further_table_and_dates(tmp_path, trials):
    study = shutil.copy(ROOT / "examples/studies/cdisc.toml", tmp_path)
    shutil.copytree(trials / "cdisc", tmp_path / "cdisc")
    give_secret(tmp_path / "cdisc/adsl.xpt", "cdisc")
    home, proposal = tmp_path / "Île", tmp_path / "proposal" / "proposal.toml"
    table = f"cibic={tmp_path}/cdisc/adqscibc.xpt"
    succeed(
        "site",
        "init",
        home,
        "--name",
        "Île de France",
        "--data",
        tmp_path / "cdisc/adsl.xpt",
        "--table",
        table,
    )
    succeed("propose", study, "--card", home / "card.toml", "--out", proposal.parent)
    assert "week8 is made from AVAL of the table cibic" in succeed(
        "site", "approve", home, proposal, "--yes"
    )
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    while (
        command_in_process(
            "analyze", proposal, "--exchange", ours, "--out", tmp_path / "out"
        ).returncode
        == WAITING
    ):
        shutil.copytree(ours, theirs, dirs_exist_ok=True)  # as by hand
        succeed("site", "answer", home, "--exchange", theirs.as_uri())
        shutil.copytree(theirs, ours, dirs_exist_ok=True)
    rehearsed = fedsim.analyze(study, federation={"backend": "local"})
    np.testing.assert_allclose(numbers(fedsim.Result.load(tmp_path / "out")), numbers(rehearsed))
