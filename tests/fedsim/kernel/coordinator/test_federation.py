"""A protocol that has nothing to do with mediation, written on the kernel in this one file."""

from dataclasses import dataclass

import numpy as np
import pytest

from fedsim import FederationError, InputError
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Total
from fedsim.kernel.coordinator.network import Link
from fedsim.kernel.coordinator.phases import Phases, finish
from fedsim.kernel.messages import RelayKey
from fedsim.kernel.steps import Gathered, Note, Relayed, Step, Summed
from fedsim.kernel.supplies import SharedState, provider

from tests.support.toy_federation import Numbers, toy_federation

VALUES = {
    site: np.random.default_rng(n).normal(size=n)
    for site, n in zip("cab", (9, 20, 31), strict=True)
}


@declare
@dataclass(frozen=True)
class Centre:
    value: float


@provider
class Centred:
    def __init__(self, numbers: Numbers, centre: Centre):
        self.values = numbers.values - centre.value


@declare
@dataclass(frozen=True)
class SumPowers(Step):
    highest: int

    iterates = True
    powers = Summed("sums of powers", lambda step: (step.highest + 1,))
    own = Gathered("own totals", counted=True)
    passed = Relayed("totals for others")

    def at_site(self, numbers: Numbers, centred: Centred):
        powers = centred.values ** np.arange(self.highest + 1)[:, None]
        yield self.powers(Total(powers, numbers.patient))
        yield self.own(Total(numbers.values, numbers.patient))
        yield self.passed(Total(numbers.values, numbers.patient))
        yield Note("it was asked")


@declare
@dataclass(frozen=True)
class ScaleByRelayed(Step):
    total = Gathered("scaled totals")

    def at_site(self, numbers: Numbers, state: SharedState):
        yield self.total(Total(numbers.values * state[RelayKey("passed", "a")], numbers.patient))


@declare
@dataclass(frozen=True)
class ShapedByRows(Step):
    def _one_for_each_row(self, numbers: Numbers):
        return {None: numbers.values.shape}

    rows = Gathered("rows", parts=_one_for_each_row, thin_entries=True)

    def at_site(self, numbers: Numbers):
        yield self.rows(Total(np.diag(numbers.values), numbers.patient))


def moments(federation):
    federation.publish(Centre(1.0))
    return federation.ask(SumPowers(2), VALUES)


@pytest.mark.parametrize("link", [Link(), Link(drop_rate=0.4, duplicate_rate=0.3, crash_round=2)])
def test_the_three_verbs_over_any_link(link):
    federation = toy_federation(VALUES, link)
    replies, pooled = moments(federation), np.concatenate(list(VALUES.values())) - 1
    np.testing.assert_allclose(replies.sum(SumPowers.powers), [60, pooled.sum(), pooled @ pooled])
    assert replies.gather(SumPowers.own) == pytest.approx({s: v.sum() for s, v in VALUES.items()})
    assert replies.patients(SumPowers.own) == {"a": 20, "b": 31, "c": 9}
    replies.relay(SumPowers.passed, to=["b"])
    scaled = federation.ask(ScaleByRelayed(), ["b"]).gather(ScaleByRelayed.total)
    assert scaled == pytest.approx({"b": VALUES["a"].sum() * VALUES["b"].sum()})
    assert federation.warnings == {"it was asked": ("a", "b", "c")}
    with pytest.raises(FederationError, match="Site c: it raised KeyError"):
        federation.ask(ScaleByRelayed(), ["c"])


def test_an_output_allows_only_its_own_verb():
    replies = moments(toy_federation(VALUES))
    for verb, output in (("gather", "powers"), ("sum", "passed"), ("relay", "own")):
        with pytest.raises(InputError, match=f"`{output}` is not declared"):
            getattr(replies, verb)(getattr(SumPowers, output))


def test_the_ledger_takes_its_words_from_the_declaration():
    federation = toy_federation(VALUES)
    moments(federation)
    entry, _ = federation.channel.ledger.entries[-1]
    assert (entry["sender"], entry["answers"], entry["rows"]) == ("c", "SumPowers", 5)
    assert entry["contents"] == {"readable": ["sums of powers", "own totals", "totals for others"]}


def test_a_shape_cannot_be_worked_out_from_the_rows():
    with pytest.raises(FederationError, match="KeyError"):
        toy_federation(VALUES).ask(ShapedByRows(), VALUES)


def test_the_budget_is_never_exceeded():
    federation = toy_federation(VALUES, max_rounds=1)
    moments(federation)
    with pytest.raises(InputError, match="All 1 rounds are spent"):
        moments(federation)


def test_a_phase_that_was_done_is_not_run_again(tmp_path):
    calls = []

    def phase(federation, name):
        calls.append(name)
        return moments(federation).sum(SumPowers.powers)

    def protocol(phases):
        first = yield from phases.run("first", phase, "first")
        return first + (yield from phases.run("second", phase, "second"))

    def interrupt(name):
        if name == "second":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        finish(protocol(Phases(toy_federation(VALUES), tmp_path)), interrupt)
    resumed = toy_federation(VALUES)
    assert finish(protocol(Phases(resumed, tmp_path)))[0] == 120
    assert calls == ["first", "second"] and resumed.channel.rounds == 2
