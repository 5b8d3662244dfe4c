"""Each reader of a private run finds a breach with its guard off, and none with it on."""

import pytest

from experiments.leaks import guarantee
from experiments.leaks.views import Wiretap, run_tapped
from fedsim.intake import loaders, policy_files
from fedsim.privacy.differential import books, journal, purse
from fedsim.run import locating
from fedsim.storage.state import state_location
from fedsim.tables.table import FileOptions

from tests.support.cohorts import cohort
from tests.support.private import seeded_deployment

AS_A_WHOLE = (locating, "_options", lambda *_: FileOptions(decimal="."))
ANY_DECIMAL = (locating, "_options", lambda *_: FileOptions(row_by_row=True))
GUARDS = {
    "decimals": ("odd cells", [ANY_DECIMAL]),
    "labels": ("unlabelled code", [AS_A_WHOLE]),
    "encoding": ("other encoding", [AS_A_WHOLE]),
    "lines": ("quotation marks", [AS_A_WHOLE]),
    "no record": (
        "restarts",
        [
            (journal, "write_for_good", lambda *_: None),
            (purse.Purse, "_require_share", lambda *_: None),
        ],
    ),
    "a lost record": ("restarts", [(purse.Purse, "_require_share", lambda *_: None)]),
    "no account": ("further runs", [(books, "write_for_good", lambda *_: None)]),
    "an account by name": (
        "further runs",
        [(loaders, "names_of", lambda path: [path.with_suffix(".x")])],
    ),
    "links": ("missed policy", [(policy_files, "names_of", lambda path: [path])]),
    "misnamed": ("missed policy", [(policy_files, "_refuse_misnamed", lambda _: None)]),
    "init": ("drafted labels", [(guarantee, "policy_of", lambda _: None)]),
}


@pytest.fixture(scope="module")
def breaches():
    deployment, tap = seeded_deployment(cohort(2400), 20), Wiretap()
    run_tapped(deployment, tap=tap)
    return lambda: guarantee.breaches("p", deployment.loaders["p"].frame, deployment.job.study, tap)


def test_none_is_found_and_the_users_state_folder_is_left_alone(breaches, tmp_path, monkeypatch):
    monkeypatch.setenv("FEDSIM_STATE", str(tmp_path))
    assert breaches() == dict.fromkeys(guarantee.READERS, 0)
    assert not list(tmp_path.iterdir()) and state_location() == tmp_path


@pytest.mark.parametrize(("reader", "changes"), GUARDS.values(), ids=GUARDS)
def test_a_reader_finds_one_without_its_guard(breaches, monkeypatch, reader, changes):
    monkeypatch.setattr(guarantee, "READERS", {reader: guarantee.READERS[reader]})
    for change in changes:
        monkeypatch.setattr(*change)
    assert breaches()[reader] > 0
