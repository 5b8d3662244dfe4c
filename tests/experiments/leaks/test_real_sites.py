"""Each reader of a real site finds a breach with its rule off, and none with it on."""

import pytest

from experiments.leaks import real_sites
from fedsim.exchange.identities import PrivateKeys
from fedsim.node import dry_run
from fedsim.study.loading import load_study

from tests.support.cohorts import STUDY, cohort
from tests.support.private import private

RULES_OFF = {
    "guessed secret": (PrivateKeys, "noise_secret", None),
    "approval": (dry_run, "_sites_adding", lambda *_, **__: {frozenset("tpq")}),
}


def breaches(rows=1000, **sections):
    """Return the breaches at the only source."""
    tables = dict(list(cohort(rows, ("t", "p")).groupby("site")))
    return real_sites.breaches("p", tables, load_study(STUDY, sections))


@pytest.mark.parametrize(
    "sections",
    [{}, {"analysis": {"preset": "textbook"}}, {"rows": 4000, **private(20)}],
    ids=["auto", "textbook", "private"],
)
def test_none_is_found_and_the_users_state_folder_is_left_alone(tmp_path, monkeypatch, sections):
    monkeypatch.setenv("FEDSIM_STATE", str(tmp_path))
    assert breaches(**sections) == {"guessed secret": 0, "approval": 0}
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("reader", RULES_OFF)
def test_a_reader_finds_one_without_its_rule(monkeypatch, reader):
    monkeypatch.setattr(*RULES_OFF[reader])
    assert [name for name, count in breaches().items() if count] == [reader]
