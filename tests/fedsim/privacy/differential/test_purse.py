"""What a site spends over interruptions, reboots and several runs."""

import json
import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest

import fedsim
from fedsim.errors import DisclosureError
from fedsim.kernel.messages import Charge, Reply
from fedsim.kernel.policy import Policy
from fedsim.kernel.privacy_terms import Account, PrivacyTerms, PrivateRequest
from fedsim.privacy.differential.books import Books
from fedsim.privacy.differential.noise import epsilon_of, rho_within
from fedsim.privacy.differential.purse import Purse

from tests.support.cohorts import cohort, write_study
from tests.support.private import private

TWO_RUNS = 1.001 * epsilon_of(2 * rho_within(4, 1e-6), 1e-6)


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDSIM_STATE", str(tmp_path / "state"))
    return tmp_path / "state"


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path, cohort(4000), per_site=True, **private())


def interrupted(study, out):
    def interrupt(phase):
        if phase == "writing the report":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fedsim.analyze(study, out=out, progress=interrupt)
    (out / "unfinished" / "checkpoint").unlink()


def epsilons(spent):
    return [own["epsilon"] for own in spent.values()]


def test_an_interrupted_run_finishes_within_its_budget_after_a_reboot(study, tmp_path, monkeypatch):
    out = tmp_path / "out"
    interrupted(study, out)
    before = fedsim.audit(out).spent
    (tmp_path / "emptied").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "emptied"))
    result, audit = fedsim.analyze(study, out=out), fedsim.audit(out)
    assert result.document["privacy"]["spent"] == audit.spent == before and not audit.problems
    assert epsilons(before) == pytest.approx([4] * 3)


@pytest.mark.parametrize("lost", ["*", "releases-*"])
def test_a_site_that_lost_its_records_does_not_begin_again(study, tmp_path, state, lost):
    interrupted(study, tmp_path / "out")
    for record in (state / "privacy").glob(lost):
        record.unlink()
    with pytest.raises(DisclosureError, match="no record of what it released"):
        fedsim.analyze(study, out=tmp_path / "out")
    assert epsilons(fedsim.audit(tmp_path / "out").spent) == pytest.approx([4] * 3)


def test_where_a_site_does_spend_twice_the_result_and_the_audit_say_so(
    study, tmp_path, state, monkeypatch
):
    out = tmp_path / "out"
    interrupted(study, out)
    shutil.rmtree(state)
    monkeypatch.setattr(Purse, "_require_share", lambda *_: None)
    result, audit = fedsim.analyze(study, out=out), fedsim.audit(out)
    assert result.document["privacy"]["spent"] == audit.spent
    assert epsilons(audit.spent) == pytest.approx([TWO_RUNS] * 3, rel=0.002)
    assert len(audit.problems) == 3 and "THE BUDGET WAS EXCEEDED" in audit.summary()
    assert "The guarantee does not hold" in result.summary()


def test_a_total_caps_all_runs_however_they_name_the_rows(study, tmp_path):
    fedsim.analyze(study)  # before there was a policy
    (tmp_path / "site0.csv.policy.toml").write_text(f"total_epsilon = {TWO_RUNS}")
    (tmp_path / "soft.csv").symlink_to("site0.csv")
    os.link(tmp_path / "site0.csv", tmp_path / "hard.csv")
    first = cohort(4000).site[0]
    fedsim.analyze(study, data={"files": {first: tmp_path / "hard.csv"}})
    with (tmp_path / "site0.csv").open("a") as file:
        file.write("50,I,1,1,1,2,1\n")
    for name in ("site0.csv", "soft.csv", "hard.csv"):
        for command in (fedsim.check, fedsim.analyze):
            with pytest.raises(DisclosureError, match=rf"Site {first}: .*`total_epsilon`"):
                command(study, data={"files": {first: tmp_path / name}})


def test_a_file_that_moves_with_its_policys_secret_keeps_its_account(tmp_path):
    rules = f'total_epsilon = 4\nsecret = "{"s" * 32}"'
    for folder in (tmp_path / "before", tmp_path / "after"):
        folder.mkdir()
        write_study(folder, cohort(4000), **private())
        (folder / "rows.csv.policy.toml").write_text(rules)
    fedsim.analyze(tmp_path / "before" / "study.toml")  # its three sites share no row
    with pytest.raises(DisclosureError, match="have spent 4"):
        fedsim.analyze(tmp_path / "after" / "study.toml")


def test_a_total_demands_privacy_and_its_advice_can_be_followed(study, tmp_path):
    (tmp_path / "site1.csv.policy.toml").write_text("total_epsilon = 5")
    with pytest.raises(DisclosureError, match="demands differential privacy"):
        fedsim.check(write_study(tmp_path, cohort(4000), per_site=True))
    study = write_study(tmp_path, cohort(4000), per_site=True, **private())
    fedsim.analyze(study)
    with pytest.raises(DisclosureError) as refusal:
        fedsim.check(study)
    left = float(str(refusal.value).split("under ")[1].split(",")[0])
    assert not fedsim.check(study, privacy={"epsilon": 0.99 * left}).problems
    with pytest.raises(DisclosureError):
        fedsim.check(study, privacy={"epsilon": 1.01 * left})


def spend(run, site="a", account=None):
    terms = PrivacyTerms(4.0, 1e-6, run)
    purse = Purse(site, terms, Policy(total_epsilon=TWO_RUNS), account or Account(("rows",)))
    charge = Charge(f"{run} {site}", "total", None, "totals", purse.budget, 1.0)
    reply = Reply((), (), (), 0, None, False, charges=(charge,))
    try:
        return bool(purse.pay_for(PrivateRequest(None, 1.0, 0.0), "digest", lambda: reply))
    except DisclosureError:
        return False


def test_runs_at_the_same_time_cannot_pass_the_total():
    with ThreadPoolExecutor(8) as threads:
        assert sum(threads.map(spend, "abcdefgh")) == 2


def test_one_file_under_several_site_names_pays_for_each():
    assert [spend("run", site) for site in "abc"] == [True, True, False]


def test_nothing_leaves_unless_it_was_debited(monkeypatch, state):
    def full_disk(*_):
        raise OSError

    with monkeypatch.context() as patch:
        patch.setattr(Books, "enter", full_disk)
        assert not spend("first")
    assert spend("first") and spend("first")
    (book,) = (state / "privacy").glob("account-*")
    assert len(json.loads(book.read_text())["debits"]) == 1
    book.write_text(book.read_text()[:-5])
    assert not spend("second")


@pytest.mark.slow
def test_site_actors_keep_their_accounts_in_the_users_own_state_folder(
    study, tmp_path, monkeypatch
):
    monkeypatch.delenv("FEDSIM_STATE")
    monkeypatch.delenv("XDG_STATE_HOME", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    fedsim.analyze(study, federation={"backend": "ray"})
    assert len(list(tmp_path.glob(".local/state/fedsim/privacy/account-*"))) == 3
