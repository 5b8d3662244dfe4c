"""A site answers what its steward approved, and no more, even to the analyst's own key."""

import pickle
import tomllib
from dataclasses import replace
from hashlib import sha256

import numpy as np
import pytest
import tomli_w

import fedsim
from fedsim.exchange.identities import PrivateKeys, read_card
from fedsim.exchange.parcels import Address, FileName, Parcel, pack, unpack
from fedsim.exchange.proposal import read_proposal
from fedsim.kernel.codec import decode, encode
from fedsim.protocols.full.local_models.steps import TryLocally

from tests.support.cohorts import command_in_process
from tests.support.consortium import WAITING, Consortium, succeed


@pytest.fixture
def consortium(tmp_path):
    return Consortium(tmp_path)


def approve(consortium, *options):
    return command_in_process(
        "site", "approve", consortium.folder / "p", consortium.proposal, *options
    )


def edit(path, change):
    settings = tomllib.loads(path.read_text())
    change(settings)
    path.write_text(tomli_w.dumps(settings))


def forge(consortium, number, change, as_number=None):
    """Site p's request of some exchange, changed and signed again by the analyst."""
    proposal = read_proposal(consortium.proposal)
    analyst = PrivateKeys.read(consortium.proposal.with_name("analyst.secret"))
    site = PrivateKeys.read(consortium.folder / "p" / "site.secret")
    path = consortium.file(number, "to", "p")
    address = Address(proposal.digest, FileName.parse(path.name).run, number, "p", "to")
    with path.open("rb") as file:
        envelope = decode(unpack(file, path.stat().st_size, address, analyst.public, site).body)
    body = change(envelope)
    body = body if isinstance(body, bytes) else encode(body)
    address = address._replace(number=as_number or number)
    parcel = Parcel("request", sha256(body).digest(), body)
    path.with_name(address.name).write_bytes(pack(address, parcel, analyst, site.public))


def with_post(kind, change):
    def changed(envelope):
        posts = [(key, decode(value)) for key, value in map(decode, envelope.posts)]
        assert any(type(value).__name__ == kind for _, value in posts)
        posts = [(key, change(x) if type(x).__name__ == kind else x) for key, x in posts]
        return replace(envelope, posts=tuple(encode((key, encode(x))) for key, x in posts))

    return changed


def test_approval_shows_the_study_in_words_and_needs_a_yes(consortium):
    shown = approve(consortium)
    text = " ".join(shown.stdout.split())
    for site in "tpq":
        assert read_card(consortium.folder / site / "card.toml").keys.fingerprint in text
    for words in ("age, stage", "Only the other sites read", "exchanges", "can be analysed"):
        assert words in text
    assert shown.returncode == 2 and consortium.analyze().returncode == WAITING
    assert "not approved here" in consortium.answer("p").stderr
    assert not list(consortium.exchange.glob("*-from-*"))


SLIPS = {
    "another fedsim": (lambda x: x["software"].update(version="9.0"), "fedsim 9.0"),
    "another key": (lambda x: x["sites"].update(p=x["sites"]["q"]), "this folder's keys"),
    "a path": (lambda x: x["study"]["data"].update(file="/etc/passwd"), "names files"),
    "a file of code": (lambda x: x["study"].update(learners={"hazard": "x.py:X"}), "names files"),
    "a module": (lambda x: x["study"].update(learners={"hazard": "this:s"}), "--plugin this:s"),
    "no masks": (lambda x: x["study"].update(privacy={"secure": False}), "policy insists"),
    "no such column": (lambda x: x["study"]["variables"].update(mediators=["crp"]), "crp"),
}


@pytest.mark.parametrize(("change", "words"), SLIPS.values(), ids=SLIPS)
def test_what_cannot_run_here_is_found_at_approval(consortium, change, words):
    edit(consortium.proposal, change)
    refused = approve(consortium, "--yes")
    assert refused.returncode == 2 and words in refused.stderr and "Zen" not in refused.stdout


def test_a_proposal_with_a_swapped_key_is_another_proposal(consortium):
    consortium.approved()
    edit(consortium.proposal, lambda x: x["sites"].update(q=PrivateKeys().public.model_dump()))
    consortium.analyze()
    assert "not approved here" in consortium.answer("p").stderr


def with_swapped_key(directory):
    own = replace(directory.keys["q"], key=directory.keys["t"].key)
    return replace(directory, keys=directory.keys | {"q": own})


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


OUTSIDE = {
    "a pickle": (1, lambda _: pickle.dumps(Bomb()), "no request"),
    "a lower min_cell": (
        1,
        with_post("Policy", lambda x: x.model_copy(update={"min_cell": 1})),
        "other columns, rows or rules",
    ),
    "other columns": (
        1,
        with_post("Reading", lambda x: replace(x, treatment="m2")),
        "other columns, rows or rules",
    ),
    "other sites": (1, lambda x: replace(x, asked=(*x.asked, "z")), "other sites"),
    "another step": (2, lambda x: replace(x, request=TryLocally(())), "the step TryLocally"),
    "a peer's key": (2, with_post("Directory", with_swapped_key), "someone is posing as it"),
    "other settings": (
        2,
        with_post("Setup", lambda x: replace(x, seed=x.seed + 1)),
        "other columns or settings",
    ),
    "a bootstrap draw": (
        2,
        with_post("Setup", lambda x: replace(x, resample=3)),
        "other columns or settings",
    ),
    "one point as the area": (
        4,
        with_post("Layout", lambda x: replace(x, area=np.eye(2)[1])),
        "other roles, times",
    ),
    "another grid for the outcomes": (
        1,
        with_post("FollowUpPlan", lambda x: replace(x, intervals=1)),
        "other columns, rows or rules",
    ),
}


@pytest.mark.parametrize(("number", "change", "words"), OUTSIDE.values(), ids=OUTSIDE)
def test_a_request_outside_the_study_is_refused(consortium, number, change, words):
    forge(consortium.approved().advance(number - 1), number, change)
    refused = consortium.answer("p")
    assert refused.returncode == 2 and words in refused.stderr


def test_the_site_counts_the_rounds_itself(tmp_path):
    consortium = Consortium(tmp_path, federation={"max_rounds": 8}).approved().advance(0)
    for number in range(2, 11):
        forge(consortium, 1, lambda same: same, as_number=number)
        turn = consortium.answer("p")
        assert turn.returncode == (2 if number == 10 else 0)
    assert "the 8 rounds that its steward approved" in turn.stderr


def test_a_withdrawn_site_says_so_and_can_approve_again(consortium):
    consortium.approved().advance(1)
    succeed("site", "withdraw", consortium.folder / "p", consortium.proposal)
    assert consortium.answer("p").returncode == 2
    assert "Site p holds back: its steward has withdrawn" in consortium.analyze().stdout
    assert approve(consortium, "--yes").returncode == consortium.answer("p").returncode == 0
    assert "waits for q, t." in consortium.analyze().stdout


def test_a_site_whose_data_changed_says_so_and_goes_on_once_they_are_restored(consortium):
    consortium.approved().advance(2)
    before = consortium.data["p"].read_text()
    consortium.data["p"].write_text(before + before.splitlines()[-1])
    assert "its data have changed" in consortium.answer("p").stderr
    assert "Site p holds back: its data have changed" in consortium.analyze().stdout
    consortium.data["p"].write_text(before)
    assert consortium.answer("p").returncode == 0


def test_a_reply_waits_for_review_and_is_shown_before_masking(consortium):
    home = consortium.approved().advance(1).folder / "p"
    for options in (["--review"], []):
        assert consortium.answer("p", *options).returncode == WAITING
    assert not list(consortium.exchange.glob("*-00002-from-p*"))
    (review,) = home.glob("runs/*/reply-2.txt")
    assert "its sum over 2 sites" in review.read_text() and "Masked" not in review.read_text()
    succeed("site", "release", home, "--yes")
    assert consortium.answer("p", "--review").returncode == 0 and consortium.file(2, "from", "p")


def test_the_audit_finds_a_changed_ledger_at_either_end(consortium):
    home = consortium.approved().advance(2).folder / "p"
    assert "agree on 4 messages" in succeed("audit", home, "--compare", consortium.out)
    for ledger in (home / "ledger.jsonl", consortium.out / "unfinished" / "ledger.jsonl"):
        whole = ledger.read_text()
        for changed in (
            "".join(whole.splitlines(True)[:2]),
            whole.replace('"round": 2', '"round": 3'),
        ):
            ledger.write_text(changed)
            assert fedsim.audit(home, compare=consortium.out).problems
        ledger.write_text(whole)
