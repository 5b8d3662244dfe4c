"""Masks, seals and pinned keys, on a federation of the kernel alone."""

import shutil
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats

from fedsim.errors import DisclosureError, InputError, KeysLostError
from fedsim.kernel.codec import declare, decode, encode
from fedsim.kernel.contributions import Total
from fedsim.kernel.coordinator.federation import TWO_SITES
from fedsim.kernel.coordinator.network import Link
from fedsim.kernel.messages import RelayKey
from fedsim.kernel.steps import Gathered, Relayed, Step, Summed
from fedsim.kernel.supplies import SharedState
from fedsim.privacy import keys
from fedsim.privacy.identity import identity_in
from fedsim.privacy.ring import from_ring
from fedsim.privacy.safe import Safe
from fedsim.storage.state import state_folder

from tests.support.cohorts import command
from tests.support.toy_federation import Numbers, toy_federation

VALUES = {site: np.random.default_rng(n).normal(size=(300, 9)) for n, site in enumerate("abcdefg")}
SECRETS = {site: site * 32 for site in VALUES}
PINS = {site: keys.identity_of(secret) for site, secret in SECRETS.items()}


@declare
@dataclass(frozen=True)
class Greet(Step):
    def at_site(self):
        return iter(())


@declare
@dataclass(frozen=True)
class Share(Step):
    scale: float = 1.0

    total = Summed("totals", (300,))
    own = Relayed("own totals", (300,))

    def at_site(self, numbers: Numbers):
        yield self.total(Total(self.scale * numbers.values, numbers.patient))
        yield self.own(Total(numbers.values, numbers.patient))


@declare
@dataclass(frozen=True)
class UseRelayed(Step):
    product = Gathered("products", (300,))

    def at_site(self, numbers: Numbers, state: SharedState):
        yield self.product(
            Total(numbers.values * state[RelayKey("own", "a")][:, None], numbers.patient)
        )


def greeted(values=VALUES, **settings):
    federation = toy_federation(values, secure=True, **settings)
    federation.ask(Greet(), values)
    return federation


def replies_of(federation, site):
    entries = federation.channel.ledger.entries
    return [
        payload
        for entry, payload in entries
        if entry["sender"] == site and entry["answers"] == "Share"
    ]


def masked_words(payload):
    return decode(payload).parts[0].value.words.view(np.uint64)


@pytest.mark.parametrize("sites", [2, 3, 5, 7])
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e30])
def test_the_coordinator_gets_the_total(sites, scale):
    values = dict(list(VALUES.items())[:sites])
    federation = greeted(values)
    total = federation.ask(Share(scale), values).sum(Share.total)
    np.testing.assert_allclose(total / scale, sum(values.values()).sum(axis=1), atol=1e-9)
    assert (TWO_SITES in federation.risks) == (sites == 2)


def test_a_sites_part_looks_random_and_no_mask_is_used_twice():
    first, second = greeted(), greeted()
    for federation in (first, first, second):
        federation.ask(Share(), VALUES)
    one, again, other_run = map(masked_words, [*replies_of(first, "a"), *replies_of(second, "a")])
    for words in (one, one - again, one - other_run):
        assert stats.kstest(words.ravel() / 2.0**64, "uniform").pvalue > 1e-6


def test_the_parts_of_fewer_than_all_sites_give_nothing():
    federation = greeted()
    federation.ask(Share(), VALUES)
    words = sum(masked_words(replies_of(federation, site)[0]) for site in "abcdef")
    assert np.median(np.abs(from_ring(words.reshape(2, -1)))) > 1e15


def test_a_retry_repeats_its_bytes_also_after_a_restart():
    federation = greeted(link=Link(drop_rate=0.4, duplicate_rate=0.5, crash_round=2))
    total = federation.ask(Share(), VALUES).sum(Share.total)
    sent = [
        [p for p in replies_of(federation, site) if hasattr(decode(p), "parts")] for site in VALUES
    ]
    assert max(map(len, sent)) > 1 and all(len(set(each)) == 1 for each in sent)
    np.testing.assert_array_equal(total, greeted().ask(Share(), VALUES).sum(Share.total))


def test_a_sum_beyond_the_range_is_refused():
    with pytest.raises(InputError, match="too large to mask"):
        greeted().ask(Share(1e60), VALUES)


def test_a_relay_reaches_its_receiver_and_not_the_coordinator():
    federation, own = greeted(), VALUES["a"].sum(axis=1)
    federation.ask(Share(), VALUES).relay(Share.own, to=["b"])
    product = federation.ask(UseRelayed(), ["b"]).gather(UseRelayed.product)["b"]
    np.testing.assert_allclose(product, own * VALUES["b"].sum(axis=1))
    assert not any(own[:1].tobytes() in payload for _, payload in federation.channel.ledger.entries)


@pytest.mark.parametrize("change", ["a bit", "the name"])
def test_a_relay_cannot_be_altered_or_renamed(change):
    federation = greeted()
    federation.ask(Share(), VALUES).relay(Share.own, to=["b"])
    posts = federation.channel.posts
    name, value = decode(posts[-1].payload)
    if change == "a bit":
        text = decode(value).ciphertext
        value = encode(replace(decode(value), ciphertext=bytes([text[0] ^ 1]) + text[1:]))
    else:
        name = RelayKey("own", "a")
    posts[-1] = replace(posts[-1], payload=encode((name, value)))
    with pytest.raises(DisclosureError, match="has been altered"):
        federation.ask(UseRelayed(), ["b"])


def test_nothing_is_sent_in_the_clear_for_want_of_keys():
    with pytest.raises(DisclosureError, match="before keys"):
        toy_federation(VALUES, secure=True).ask(Share(), VALUES)


@pytest.mark.parametrize("policy", [{"secure": True}, {"peers": PINS}])
def test_a_policy_can_insist_on_it(policy):
    with pytest.raises(DisclosureError, match="Site c: its policy insists"):
        toy_federation(VALUES, files={"c": policy}).ask(Share(), VALUES)


def test_pinned_keys_are_accepted_and_an_impostor_or_a_stranger_is_not():
    files = {site: {"secret": SECRETS[site], "peers": PINS} for site in VALUES}
    assert greeted(files=files).ask(Share(), VALUES).sum(Share.total).shape == (300,)
    with pytest.raises(DisclosureError, match="site g is not the one that its policy pins"):
        greeted(files=files | {"g": {"secret": "x" * 32}}).ask(Share(), VALUES)
    fewer = {"secret": SECRETS["a"], "peers": {"b": PINS["b"]}}
    with pytest.raises(DisclosureError, match="not that of site c"):
        greeted(files=files | {"a": fewer}).ask(Share(), VALUES)


def test_a_site_that_has_lost_its_keys_says_so():
    federation = greeted(link=Link(crash_round=2))
    shutil.rmtree(state_folder("keys"))
    with pytest.raises(KeysLostError):
        federation.ask(Share(), VALUES)


def test_a_mask_is_not_used_for_a_second_value_even_after_a_restart():
    values = {site: each.copy() for site, each in VALUES.items()}
    federation = toy_federation(values, secure=True)
    federation.ask(Greet(), values)
    federation.ask(Share(), values)
    sent = [x for entry, x in federation.channel.ledger.entries if entry["receiver"] == "a"]
    transport = federation.channel.transport

    def again():
        transport.restart("a", 1.0)
        posts = tuple(post for each in sent for post in decode(each).posts)
        envelope = encode(replace(decode(sent[-1]), first_post=0, posts=posts))
        return transport.call({"a": envelope}, 1.0)["a"]

    assert again() in [payload for _, payload in federation.channel.ledger.entries]
    values["a"][0, 0] += 1
    assert "will not use its mask twice" in decode(again()).message


def test_keys_are_private_random_and_gone_once_the_run_has_ended(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDSIM_STATE", str(tmp_path))
    safe = Safe("a")
    first = safe.secret_of(b"run", may_be_new=True).secret
    (kept,) = (tmp_path / "keys").iterdir()
    assert Safe("a").secret_of(b"run", may_be_new=False).secret == first
    assert kept.stat().st_mode & 0o077 == kept.parent.stat().st_mode & 0o077 == 0
    safe.destroy(b"run")
    with pytest.raises(KeysLostError):
        safe.secret_of(b"run", may_be_new=False)
    assert not kept.exists() and safe.secret_of(b"run", may_be_new=True).secret != first


def test_without_a_state_folder_keys_last_as_long_as_the_process(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FEDSIM_STATE", str(tmp_path / "file"))
    assert greeted().ask(Share(), VALUES).sum(Share.total).shape == (300,)
    with pytest.raises(KeysLostError):
        greeted(link=Link(crash_round=2)).ask(Share(), VALUES)


def test_a_policy_file_gains_a_secret_once_and_keeps_its_rules(tmp_path):
    path = tmp_path / "rows.csv.policy.toml"
    path.write_text('min_cell = 11\n[peers]\nb = "' + PINS["b"] + '"\n')
    shown = command("identity", path)
    assert shown.stdout.strip() == identity_in(path) and "min_cell = 11" in path.read_text()
    assert path.stat().st_mode & 0o077 == 0
