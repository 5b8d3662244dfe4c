"""Real site actors: the ways out of one, and the death of one."""

import os
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import fedsim
from fedsim import FederationError
from fedsim.api import deployment_from
from fedsim.kernel.codec import decode, encode
from fedsim.kernel.coordinator.phases import finish
from fedsim.kernel.messages import Envelope
from fedsim.run.conduct import conduct
from fedsim.study.loading import merge
from fedsim.transports import actors
from fedsim.transports.actors import RayTransport, site_actors
from fedsim.transports.local import LocalTransport

from tests.support.cohorts import FIVE, STUDY, analyze, cohort, effect, numbers, write_study
from tests.support.markers import find_markers, plant_markers
from tests.support.processes import title

ON_RAY = {"backend": "ray"}


@pytest.fixture(scope="module")
def sites(ray, tmp_path_factory):
    data, patterns = plant_markers(cohort())
    study = write_study(
        tmp_path_factory.mktemp("sites"), data, per_site=True, analysis={"estimators": FIVE}
    )
    deployment = deployment_from(study, None, {})
    with site_actors(deployment.makers(), {}) as handles:
        clean = finish(conduct(deployment.job, RayTransport(handles)))
        yield deployment, handles, patterns, clean


def process_of(ray, handle):
    return ray._private.state.actors(handle._actor_id.hex())["Pid"]


def test_each_site_has_a_process_of_its_own(ray, sites):
    assert len({process_of(ray, handle) for handle in sites[1].values()} - {os.getpid()}) == 3


def test_transports_give_identical_numbers_and_messages(sites):
    deployment, _, _, on_ray = sites
    local = finish(conduct(deployment.job, LocalTransport(deployment.makers())))
    for name, thetas in local.findings.estimates.items():
        np.testing.assert_array_equal(thetas.value, on_ray.findings.estimates[name].value)
        np.testing.assert_array_equal(thetas.covariance, on_ray.findings.estimates[name].covariance)
    assert local.communication == on_ray.communication


def test_ray_call_cannot_run_code_on_a_site(ray, sites):
    with pytest.raises(PermissionError, match="declared requests only"):
        ray.get(sites[1]["p"].__ray_call__.remote(lambda actor: "ran"))


def test_a_site_has_no_private_or_inherited_method_to_call(sites):
    handle = sites[1]["p"]
    assert {name for name in handle._ray_method_signatures if not name.startswith("__ray_")} == {
        "__init__",
        "answer",
    }
    with pytest.raises(AttributeError):
        handle._answer.remote(b"")


@pytest.mark.parametrize("change", ["the seal does not take", "a new method"])
def test_an_actor_that_is_not_sealed_is_never_used(sites, monkeypatch, change):
    if change == "a new method":
        monkeypatch.setattr(actors, "_KNOWN_METHODS", actors._KNOWN_METHODS - {"__ray_ready__"})
    else:
        monkeypatch.setattr(actors, "_sealed", lambda actor_class: actor_class)
    with pytest.raises(FederationError, match="cannot seal"), site_actors({"p": dict}, {}):
        pass


def test_constructor_arguments_hold_a_path_and_no_rows(sites):
    import cloudpickle

    shipped = cloudpickle.dumps(sites[0].makers()["p"])
    assert len(shipped) < 2000 and not any(pattern in shipped for pattern in sites[2])


@pytest.mark.parametrize(
    "envelope", [b"nonsense", encode(Envelope("s", 1, (), 0, (), "rows")), None]
)
def test_anything_but_a_declared_request_is_refused(ray, sites, envelope):
    assert type(decode(ray.get(sites[1]["p"].answer.remote(envelope)))).__name__ == "Refusal"


class Chatty(LogisticRegression):
    def fit(self, x, y):
        print("ZQMARKER", flush=True)
        print("ZQMARKER", file=sys.__stderr__, flush=True)
        os.write(1, b"ZQMARKER\n")
        raise ValueError("ZQMARKER")


def test_prints_and_exceptions_stay_in_the_site_and_out_of_rays_logs(ray, sites, capfd):
    _, handles, patterns, _ = sites
    job = deployment_from(cohort(), STUDY, {"learners": {"hazard": Chatty()}}).job
    with pytest.raises(FederationError, match="Site p: it raised ValueError") as failure:
        finish(conduct(job, RayTransport(handles)))
    assert "ZQ" not in str(failure.value) + "".join(capfd.readouterr())
    session = Path(ray._private.worker._global_node.get_session_dir_path())
    assert not find_markers(session / "logs", patterns)
    assert session.parents[1].stat().st_mode & 0o777 == 0o700


@pytest.mark.slow
def test_a_site_killed_in_three_phases_is_restarted_with_identical_results(ray, sites):
    deployment, handles, _, clean = sites

    def kill(phase):
        if phase in (
            "handshake",
            "hand-off",
            "variance",
        ):  # test_faults.py crashes them in every round
            os.kill(process_of(ray, handles["p" if len(phase) % 2 else "q"]), signal.SIGKILL)

    outcome = finish(conduct(deployment.job, RayTransport(handles)), kill)
    assert outcome.communication.restarts == 3
    for name, thetas in outcome.findings.estimates.items():
        np.testing.assert_array_equal(thetas.value, clean.findings.estimates[name].value)
        np.testing.assert_array_equal(thetas.covariance, clean.findings.estimates[name].covariance)


@pytest.mark.slow
def test_a_frozen_site_is_replaced_after_the_timeout(ray, sites):
    _, handles, _, _ = sites
    transport, frozen = RayTransport(handles), process_of(ray, handles["q"])
    os.kill(frozen, signal.SIGSTOP)
    try:
        assert transport.call({"q": b""}, timeout=0.5) == {}
        assert transport.restart("q", 60)
        assert process_of(ray, handles["q"]) != frozen and transport.call({"q": b""}, 60)
    finally:
        if title(frozen):
            os.kill(frozen, signal.SIGKILL)


@pytest.mark.slow
def test_a_site_killed_for_good_is_named(ray, data):
    deployment = deployment_from(data[data.site != "q"], STUDY, {})
    with site_actors(deployment.makers(), {}) as handles:
        ray.kill(handles["p"])
        with pytest.raises(FederationError, match="Site p"):
            finish(conduct(deployment.job, RayTransport(handles)))


@pytest.mark.slow
def test_a_scheduled_crash_and_a_killed_coordinator_change_nothing(ray, data):
    sections = {"federation": {"optimizer": "fedavg", "max_iterations": 300, "tolerance": 0}}
    network, phases = {"drop_rate": 0.1, "sites": {"p": {"crash_round": 3}}}, []

    def kill_coordinator(phase):
        phases.append(phase)
        if phase == "shared models" and phases.count(phase) == 1:
            (coordinator,) = (
                actor["Pid"]
                for actor in ray._private.state.actors().values()
                if (actor["ActorClassName"], actor["State"]) == ("CoordinatorActor", "ALIVE")
            )
            os.kill(coordinator, signal.SIGKILL)
            time.sleep(0.1)

    study = merge(merge(STUDY, sections), {"federation": ON_RAY, "network": network})
    result = fedsim.analyze(data, study=study, progress=kill_coordinator)
    assert "restarting the coordinator" in phases and phases.count("local models") == 1
    assert result.document["communication"]["restarts"] == 1
    np.testing.assert_array_equal(numbers(result), numbers(analyze(data, **sections)))
    assert ray.is_initialized()


@pytest.mark.slow
def test_the_bootstrap_is_the_same_on_ray(ray, tmp_path):
    data, analysis = (
        cohort(900, ("t", "p")),
        {"bootstrap": 25, "level": 0.8, "estimators": ["tmle"], "folds": 2},
    )
    on_ray = analyze(data, tmp_path, analysis=analysis, federation=ON_RAY)
    assert effect(on_ray)["bootstrap"] == effect(analyze(data, analysis=analysis))["bootstrap"]
    assert not fedsim.audit(tmp_path).problems


class Mine(LogisticRegression):
    """Defined in a module that no worker can import."""


@pytest.mark.slow
def test_a_users_own_learner_reaches_the_sites(ray):
    data = cohort(900, ("t", "p"))
    sections = {"learners": {"hazard": Mine()}, "privacy": {"allow_opaque": True}}
    on_ray = analyze(data, federation=ON_RAY, **sections)
    np.testing.assert_array_equal(numbers(on_ray), numbers(analyze(data, **sections)))
