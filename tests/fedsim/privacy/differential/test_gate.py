"""The private gate: its noise, its accounts, and attempts to get past it."""

from dataclasses import dataclass, replace
from secrets import token_hex

import dp_accounting
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from fedsim.errors import DisclosureError
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Count, Gram, Total
from fedsim.kernel.coordinator.network import PERFECT_LINK
from fedsim.kernel.privacy_terms import PrivacyTerms
from fedsim.kernel.steps import Gathered, Note, Sending, Step, Summed
from fedsim.privacy.differential.accounts import spent_by_site
from fedsim.privacy.differential.clipping import clipped_sum
from fedsim.privacy.differential.noise import add_noise, epsilon_of, noise_deviation, rho_within

from tests.support.toy_federation import Numbers, toy_federation

VALUES = {"a": np.linspace(0, 1, 50), "b": np.array([0.5, 1e9, np.nan]), "c": np.zeros(0)}


@declare
@dataclass(frozen=True)
class BoundedPower(Step):
    power: int = 1
    trick: str = ""

    total = Summed("powers", bound=1.0)
    own = Gathered("own powers", bound=1.0)

    def at_site(self, numbers: Numbers) -> Sending:
        patients = numbers.patient * (self.trick != "one patient")
        for output in (self.total, self.total if self.trick == "twice" else self.own):
            yield output(Total(numbers.values**self.power, patients))
        if self.trick == "note":
            yield Note(f"its first value is {numbers.values[0]}")


@declare
@dataclass(frozen=True)
class UnboundedTotal(Step):
    total = Summed("totals")


@declare
@dataclass(frozen=True)
class BoundedCount(Step):
    count = Gathered("counts", form=Count, bound=1.0)


@declare
@dataclass(frozen=True)
class NoOutputs(Step):
    def at_site(self) -> Sending:
        return iter(())


@pytest.fixture(autouse=True)
def empty_state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FEDSIM_STATE", str(tmp_path))


def private_federation(terms=None, **options):
    federation = toy_federation(VALUES, **options)
    terms = terms or PrivacyTerms(2.0, 1e-6, token_hex(8))
    federation.make_private(terms, rho_within(terms.epsilon, terms.delta))
    return federation


@pytest.mark.parametrize("epsilon", [0.3, 1, 4, 20])
def test_a_second_accountant_agrees(epsilon):
    rho, shares = rho_within(epsilon, 1e-6), (0.06, 0.1, 0.47, 0.37)
    events = [dp_accounting.GaussianDpEvent(noise_deviation(1.0, rho * x, 100)) for x in shares]
    renyi, exact = (
        dp_accounting.rdp.RdpAccountant(),
        dp_accounting.pld.PLDAccountant(value_discretization_interval=1e-3),
    )
    for accountant in (renyi, exact):
        accountant.compose(dp_accounting.ComposedDpEvent(events))
    assert renyi.get_epsilon(1e-6) == pytest.approx(epsilon, rel=0.01)
    assert 0.9 * epsilon < exact.get_epsilon(1e-6) <= epsilon_of(rho, 1e-6) <= epsilon


def test_the_noise_is_normal_with_the_stated_deviation_and_never_the_same():
    first, second = (add_noise(np.full(3000, 7.0), 2.0, 0.5, None) for _ in range(2))
    assert stats.kstest(first, stats.norm(7.0, 2.0).cdf).pvalue > 1e-7
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.11


@given(arrays(float, (3, 6), elements=st.floats()), st.floats(1e-6, 1e6), st.booleans())
def test_no_record_moves_a_clipped_sum_by_more_than_the_bound(values, bound, gram):
    form, shape = (Gram, (3, 3)) if gram else (Total, (3,))
    with np.errstate(all="ignore"):
        with_it, without = (
            clipped_sum(form(values[:, :n], np.arange(n)), bound, shape) for n in (6, 5)
        )
    assert np.linalg.norm(with_it - without) <= bound * (1 + 1e-9)


@pytest.mark.parametrize("secure", [False, True])
def test_sums_are_clipped_and_a_reply_says_nothing_else(secure):
    federation = private_federation(PrivacyTerms(1e8, 1e-6, token_hex(8)), secure=secure)
    federation.ask(NoOutputs(), VALUES, 0.0)
    replies = federation.ask(BoundedPower(), VALUES)
    assert replies.sum(BoundedPower.total) == pytest.approx(25 + 1.5, abs=0.01)
    assert replies.gather(BoundedPower.own)["c"] != 0 and not replies.patients(BoundedPower.own)
    sent = [entry for entry, _ in federation.channel.ledger.entries if entry["kind"] == "Reply"]
    assert len({entry["bytes"] for entry in sent[3:]}) == 1 and not any(x["rows"] for x in sent)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (UnboundedTotal(), "without a bound on what one patient adds"),
        (BoundedCount(), "without a bound"),
        (BoundedPower(trick="twice"), "adds twice"),
        (BoundedPower(trick="one patient"), "adds twice"),
        (BoundedPower(trick="note"), "anything but noisy sums"),
    ],
)
def test_nothing_else_is_released(step, message):
    with pytest.raises(DisclosureError, match=message):
        private_federation().ask(step, ["a"])


def test_a_site_keeps_to_its_budget_whatever_the_coordinator_claims():
    federation = private_federation()
    federation.ask(BoundedPower(1), ["a"], 0.7)
    federation.spending.releases.clear()
    with pytest.raises(DisclosureError, match=r"30\.0% of its privacy budget left"):
        federation.ask(BoundedPower(2), ["a"], 0.5)
    federation.terms = None
    with pytest.raises(DisclosureError, match="declared requests only"):
        federation.ask(BoundedPower(2), ["a"])


def test_retries_restarts_and_a_new_start_get_the_same_answer_and_spend_nothing():
    terms, answers = PrivacyTerms(2.0, 1e-6, token_hex(8)), []
    faulty = PERFECT_LINK.model_copy(
        update={"drop_rate": 0.4, "duplicate_rate": 0.4, "crash_round": 2}
    )
    for link in (faulty, PERFECT_LINK):
        federation = private_federation(terms, link=link)
        found = [
            federation.ask(BoundedPower(n), VALUES, 0.5).gather(BoundedPower.own) for n in (1, 2)
        ]
        answers.append(found)
        assert spent_by_site(federation.spending, 1e-6)["a"].epsilon == pytest.approx(2.0)
    assert answers[0] == answers[1]
    other = private_federation(replace(terms, run="another")).ask(BoundedPower(1), VALUES, 0.5)
    assert other.gather(BoundedPower.own) != answers[0][0]


def test_a_site_that_has_lost_its_record_releases_no_more(tmp_path):
    federation = private_federation()
    federation.ask(BoundedPower(1), ["a"], 0.5)
    (record,) = tmp_path.glob("privacy/releases-*")
    record.write_bytes(record.read_bytes()[:-9])
    with pytest.raises(DisclosureError, match="is damaged"):
        federation.ask(BoundedPower(2), ["a"], 0.5)
    record.unlink()
    federation.channel.transport.restart("a", 1.0)
    with pytest.raises(DisclosureError, match="no record of what it released"):
        federation.ask(BoundedPower(2), ["a"], 0.5)


def test_only_a_simulated_site_accepts_a_seed():
    with pytest.raises(DisclosureError, match="follows from a seed"):
        private_federation(PrivacyTerms(2.0, 1e-6, "run", seed=1)).ask(BoundedPower(), ["a"])


@pytest.mark.parametrize("policy", [{"max_epsilon": 1.0}, {"max_delta": 1e-9}])
def test_a_policy_can_demand_privacy_and_cap_it(policy):
    for make in (private_federation, lambda **options: toy_federation(VALUES, **options)):
        with pytest.raises(DisclosureError, match="demands differential privacy"):
            make(files={"a": policy}).ask(BoundedPower(), ["a"])
    private_federation(PrivacyTerms(1.0, 1e-9, token_hex(8)), files={"a": policy}).ask(
        BoundedPower(), ["a"]
    )
