"""A real site's noise is keyed by a secret of its folder, and its privacy accounts are not."""

import re
import shutil
import tomllib
from hashlib import sha256

import numpy as np
import pytest
import tomli_w

import fedsim
from fedsim.exchange.proposal import read_proposal
from fedsim.node.approvals import Approvals
from fedsim.node.home import SiteHome

from tests.support.cohorts import STORED, cohort, numbers
from tests.support.consortium import WAITING, Consortium
from tests.support.private import private


def means_sent(consortium, out):
    """Return site p's blurred means in the first reply of a new run, by a new program."""
    consortium.exchange, consortium.out = out / "exchange", out / "out"
    before = set(consortium.folder.glob("p/runs/*/reply-1.txt"))
    consortium.analyze()
    assert consortium.answer("p", "--review").returncode == WAITING
    (review,) = set(consortium.folder.glob("p/runs/*/reply-1.txt")) - before
    (means,) = re.findall(r"## means.*?\n\n", review.read_text(), re.DOTALL)
    return means


def test_a_site_repeats_its_own_noise_and_a_copy_of_its_rows_does_not(tmp_path):
    consortium = Consortium(tmp_path, secrets=False).approved()
    first = means_sent(consortium, tmp_path / "first")
    shutil.rmtree(tmp_path / "p" / "state")
    assert means_sent(consortium, tmp_path / "again") == first
    (tmp_path / "copy").mkdir()
    copy = Consortium(tmp_path / "copy", secrets=False).approved()
    assert copy.data["p"].read_bytes() == consortium.data["p"].read_bytes()
    assert means_sent(copy, tmp_path / "copy") != first


def test_studies_with_other_covariates_get_the_same_blurred_mean(tmp_path):
    consortium = Consortium(tmp_path, secrets=False).approved()
    first = means_sent(consortium, tmp_path / "first")
    settings = tomllib.loads(consortium.study.read_text())
    settings["variables"]["covariates"] = ["age", "m2"]
    consortium.study.write_text(tomli_w.dumps(settings))
    consortium.propose()
    assert means_sent(consortium.approved(), tmp_path / "second") == first


@pytest.mark.slow
def test_folds_are_secret_even_where_nothing_is_blurred(tmp_path):
    study = {"analysis": {"folds": 2}, "privacy": {"min_cell": 1}}
    consortium = Consortium(tmp_path, secrets=False, **study)
    for site in consortium.data:
        settings = tmp_path / site / "site.toml"
        settings.write_text(settings.read_text().replace("min_cell = 5", "min_cell = 1"))
    found, rehearsed = numbers(consortium.approved().finish()), numbers(consortium.rehearsed())
    assert not np.allclose(found, rehearsed, rtol=1e-6)


@pytest.mark.parametrize("site", ["p", "q"], ids=["by the data's path", "by the policy's secret"])
def test_the_budget_that_a_released_site_spent_is_still_spent(tmp_path, site):
    """Each stored site spent ε = 8 of its total of 10.

    The name of p's account was the digest of a path, so it is named here as that release did it.
    Site q has only the account of its secret, as when its data have moved.
    """
    consortium = Consortium(tmp_path, cohort(6000), secrets=site == "q", **private(8))
    home = consortium.restore(site)
    for account in home.glob("state/privacy/account-by-path.json"):
        name = sha256(f"file {consortium.data[site].resolve()}".encode()).hexdigest()
        account.rename(account.with_name(f"account-{name}.json"))
    consortium.approved().analyze()
    refused = consortium.answer(site)
    assert refused.returncode == 2 and "its rows have spent 8" in " ".join(refused.stderr.split())


def test_a_released_proposal_approval_and_ledger_open(tmp_path):
    shutil.copytree(STORED / "32c13c4", tmp_path, dirs_exist_ok=True)
    proposal = read_proposal(tmp_path / "proposal.toml")
    assert Approvals(SiteHome(tmp_path / "p")).find(proposal.digest).proposal == proposal
    found = fedsim.audit(tmp_path / "p")
    assert not found.problems and found.spent["p"]["epsilon"] == pytest.approx(8, rel=0.02)
