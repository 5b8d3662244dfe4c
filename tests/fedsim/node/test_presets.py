"""A real site refuses the paper's presets unless it allows them, and an emulated one if it forbids
them."""

import json
from pathlib import Path

import pytest

import fedsim
from fedsim.errors import DisclosureError

from tests.support.cohorts import ROOT, analyze, cohort, command_in_process, write_study
from tests.support.consortium import Consortium

TEXTBOOK = {"preset": "textbook"}
FORBIDDING = {"sites": {"p": {"allow_paper_presets": False}}}
REMEDY = "`allow_paper_presets = true` under [policy] in its site.toml"


def approve(consortium):
    return command_in_process(
        "site", "approve", consortium.folder / "p", consortium.proposal, "--yes"
    )


def unwrapped(text):
    return " ".join(text.split())


@pytest.mark.parametrize("preset", ["textbook", "forest"])
def test_an_emulated_policy_refuses_before_the_site_sends_anything(tmp_path, preset):
    with pytest.raises(DisclosureError, match="allow_paper_presets = false"):
        analyze(cohort(900), tmp_path, analysis={"preset": preset}, privacy=FORBIDDING)
    (ledger,) = tmp_path.rglob("ledger.jsonl")
    (sent,) = (x for x in map(json.loads, ledger.read_text().splitlines()) if x["sender"] == "p")
    assert sent["round"] == 1 and "refused" in sent and "contents" not in sent


def test_a_policy_file_refuses_them_and_no_other_study(tmp_path):
    study = write_study(tmp_path, cohort(900))
    (tmp_path / "rows.csv.policy.toml").write_text("allow_paper_presets = false\n")
    with pytest.raises(DisclosureError, match="allow_paper_presets = false"):
        fedsim.analyze(study, analysis=TEXTBOOK)
    plugin = {"protocol": f"{ROOT}/examples/kaplan_meier.py:KaplanMeier"}
    assert len(fedsim.analyze(study, analysis=TEXTBOOK, federation=plugin).tidy())
    assert len(fedsim.analyze(study).tidy())


def test_a_new_site_refuses_at_approval_and_names_each_file_that_forbids(tmp_path):
    consortium = Consortium(tmp_path, analysis=TEXTBOOK)
    refused = approve(consortium)
    assert refused.returncode == 2 and f"{REMEDY}." in unwrapped(refused.stderr)
    Path(f"{consortium.data['p']}.policy.toml").write_text("allow_paper_presets = false\n")
    assert f"{REMEDY} and in the policy file beside" in unwrapped(approve(consortium).stderr)
    assert "= true` in the policy file" in unwrapped(approve(consortium.allowing_all()).stderr)


def test_a_released_site_refuses_until_its_steward_allows_it_whatever_was_approved(tmp_path):
    consortium = Consortium(tmp_path, analysis=TEXTBOOK).allowing_all()
    settings = consortium.restore("p") / "site.toml"
    released = settings.read_text().replace("total_epsilon = 10\n", "")
    allowing = f"{released}allow_paper_presets = true\n"
    settings.write_text(released)
    assert REMEDY in unwrapped(approve(consortium).stderr)
    settings.write_text(allowing)
    consortium.approved().analyze()

    settings.write_text(released)
    refused = consortium.answer("p")
    assert refused.returncode == 2 and REMEDY in unwrapped(refused.stderr)
    assert "Site p holds back: its policy does not allow" in consortium.analyze().stdout
    settings.write_text(allowing)
    assert consortium.answer("p").returncode == 0
    assert "waits for q, t." in consortium.analyze().stdout
