"""The audit of a ledger."""

import json

import pytest

import fedsim
from fedsim.kernel.codec import decode

from tests.support.cohorts import analyze, cohort, command


@pytest.fixture(scope="module")
def audited(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audited")
    analyze(cohort(), folder, privacy={"keep_payloads": True})
    return folder


def test_the_audit_shows_what_left_each_site(audited):
    entries = [json.loads(line) for line in (audited / "ledger.jsonl").read_text().splitlines()]
    found = fedsim.audit(audited)
    assert not found.problems
    assert found.table().query("site == 'p'").bytes.sum() == sum(
        e["bytes"] for e in entries if e["sender"] == "p"
    )
    payload = (audited / "payloads" / entries[-1]["digest"]).read_bytes()
    assert len(payload) == entries[-1]["bytes"] and decode(payload).fewest == entries[-1]["rows"]
    shown = command("audit", audited)
    assert shown.returncode == 0 and "p → q, t" in shown.stdout and "intact" in shown.stdout


@pytest.mark.parametrize(
    "tamper",
    [
        lambda lines: [*lines[:7], lines[7].replace('"bytes": ', '"bytes": 1'), *lines[8:]],
        lambda lines: lines[:7] + lines[8:],
        lambda lines: lines[1:],
        lambda lines: lines[:-1],
        lambda lines: [lines[1], lines[0], *lines[2:]],
        lambda lines: [*lines[:7], "[]\n", *lines[8:]],
    ],
)
def test_the_audit_detects_an_edited_or_missing_entry(audited, tmp_path, tamper):
    (tmp_path / "result.json").write_bytes((audited / "result.json").read_bytes())
    (tmp_path / "ledger.jsonl").write_text(
        "".join(tamper((audited / "ledger.jsonl").read_text().splitlines(True)))
    )
    assert fedsim.audit(tmp_path).problems


def test_the_audit_detects_an_edited_payload(audited, tmp_path):
    fedsim.Result.load(audited).save(tmp_path)
    next((tmp_path / "payloads").iterdir()).write_bytes(b"other")
    shown = command("audit", tmp_path)
    assert shown.returncode == 2 and "payload" in shown.stdout
