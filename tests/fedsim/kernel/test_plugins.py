"""Plug-in steps at the gate. Each attempt below tries to get a few patients' values past it."""

import numpy as np
import pytest

import fedsim
from fedsim import DisclosureError, FederationError, InputError
from fedsim.kernel.contributions import Estimated
from fedsim.plugins import Gathered, PluginProtocol, PluginStep

from tests.support.cohorts import analyze
from tests.support.markers import AGE, find_markers, plant_markers


def protocol_of(values, output):
    class Attempt(PluginStep):
        ages = output

        def contribute(self, rows):
            return {"ages": values(rows["age"])}

    class Asking(PluginProtocol):
        def run(self, coordinator):
            return coordinator.ask(Attempt()).gather(Attempt.ages)

    return Asking()


def oldest_two(age):
    return np.sort(age)[-2:]


def two_of(age):
    return np.array([np.arange(len(age)) == row for row in (0, 1)])


ATTEMPTS = {
    "as they are": (oldest_two, "undeclared shape"),
    "as a site of two patients": (lambda age: np.diag(oldest_two(age)), "undeclared shape"),
    "padded with zeros": (lambda age: two_of(age) * age, "fewer than 5"),
    "picked by their values": (lambda age: [age * (age > 100), age * (age > 90)], "fewer than 5"),
    "padded with traces": (lambda age: two_of(age) * age + 1e-9 * age, "fewer than 5"),
    "padded with a constant": (lambda age: two_of(age) * age + 7.0, "fewer than 5"),
    "beside honest sums": (lambda age: [age, age * (age > 100)], "fewer than 5"),
    "as everyone's": (lambda age: np.resize(age, 2)[:, None] + 0 * age, "other patients"),
    "as extremes for everyone": (lambda age: [age * 0 + age.max(), age * 0 + age.min()], "other"),
    "as a tied extreme": (lambda age: [age * 0 + min(age.max(), 70)] * 2, "other patients"),
    "as infinities": (lambda age: [age / (age < 100)] * 2, "infinite"),
}


@pytest.mark.parametrize("attempt", ATTEMPTS)
def test_two_patients_values_are_refused(data, tmp_path, attempt):
    values, message = ATTEMPTS[attempt]
    data, patterns = plant_markers(data)
    federation = {"protocol": protocol_of(values, Gathered("ages", (2,)))}
    with pytest.raises(DisclosureError, match=f"Site p: .*{message}"):
        analyze(data, tmp_path, federation=federation, privacy={"keep_payloads": True})
    assert message in fedsim.audit(tmp_path).refusals[0]
    assert not find_markers(tmp_path, patterns)


@pytest.mark.parametrize("loosened", [{"thin_entries": True}, {"form": Estimated}])
def test_a_plugin_cannot_declare_itself_a_looser_gate(data, loosened):
    protocol = protocol_of(lambda age: two_of(age) * age, Gathered("ages", (2,), **loosened))
    with pytest.raises(DisclosureError, match="fewer than 5"):
        analyze(data, federation={"protocol": protocol})


@pytest.mark.parametrize("kind", [ValueError, InputError, DisclosureError])
def test_a_plugins_error_cannot_carry_values_out(data, kind):
    def shout(age):
        print(age.max())
        raise kind(f"{age.max()}")

    with pytest.raises(FederationError, match=rf"{kind.__name__} at test_plugins\.py") as failure:
        analyze(plant_markers(data)[0], federation={"protocol": protocol_of(shout, Gathered("x"))})
    assert str(AGE)[:5] not in str(failure.value)


def test_an_honest_step_passes_and_each_sites_own_minimum_applies(data):
    protocol = protocol_of(lambda age: [age, age > 75], Gathered("ages", (2,)))
    result, own = analyze(data, federation={"protocol": protocol}), data.age[data.site == "q"]
    np.testing.assert_allclose(result.quantity("q"), [own.sum(), (own > 75).sum()])
    strict = {"sites": {"q": {"min_cell": int((own > 75).sum()) + 1}}}
    with pytest.raises(DisclosureError, match="Site q"):
        analyze(data, federation={"protocol": protocol}, privacy=strict)
