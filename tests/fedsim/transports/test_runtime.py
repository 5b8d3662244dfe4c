"""An embedded Ray, seen from outside: what it touches, and what it leaves behind."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import pytest

from fedsim import FederationError, InputError
from fedsim.transports import runtime
from fedsim.transports.runtime import ray_runtime

from tests.support.cohorts import FEDSIM, cohort, command, write_study
from tests.support.drivers import STRANGERS, assert_admitted, assert_refused
from tests.support.processes import alive, descendants, wait_until


@pytest.fixture
def study(tmp_path):
    return write_study(
        tmp_path, cohort(sites=("t", "p")), per_site=True, federation={"backend": "ray"}
    )


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
@pytest.mark.slow
def test_traffic_stays_on_loopback_and_each_file_is_opened_by_one_site(study, tmp_path):
    trace, home = tmp_path / "trace", tmp_path / "home"
    home.mkdir()
    watch = [
        "strace",
        "-f",
        "-qq",
        "--seccomp-bpf",
        "-o",
        trace,
        "-e",
        "trace=bind,connect,sendto,openat",
    ]
    run = [*watch, FEDSIM, "analyze", study, "--out", tmp_path / "out"]
    subprocess.run(
        run, check=True, capture_output=True, timeout=300, env=os.environ | {"HOME": str(home)}
    )
    text = trace.read_text(errors="replace")
    addresses = set(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', text))
    assert addresses and addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}

    def openers(name):
        return set(re.findall(rf'^(\d+) +openat\([^"]*"[^"]*/{name}"', text, re.M))

    first, second, ledger = openers("site0.csv"), openers("site1.csv"), openers("ledger.jsonl")
    assert len(first) == len(second) == 1 and first != second
    assert len(ledger) == 2 and not ledger & (first | second)  # the coordinator and the driver
    assert not list(home.glob("*ray*"))


@pytest.mark.slow
def test_ray_cannot_start_itself_again_after_a_run():
    script = (
        "from fedsim.transports.runtime import ray_runtime\n"
        "with ray_runtime() as ray: pass\n"
        "ray.init = lambda *args, **kwargs: print('started again')\n"
        "ray.put(1)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=200
    )
    assert "started again" not in done.stdout and "has not been started" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "status"), [("SIGINT", 130), ("done", 0), ("error", 3), ("SIGTERM", 130)]
)
def test_nothing_is_left_running(study, tmp_path, ending, status):
    settings = ["federation.optimizer=fedavg", "federation.tolerance=0"]
    settings += [f"federation.max_iterations={200 if ending == 'done' else 100_000}"]
    settings += ["network.sites.p={crash_round=200,restarts=false}"] * (ending == "error")
    arguments = [
        FEDSIM,
        "analyze",
        study,
        "--out",
        tmp_path / "out",
        *(f"--set={s}" for s in settings),
    ]

    def as_from_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        arguments,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=as_from_a_terminal,
    ) as process:
        assert any("shared models" in line for line in process.stderr)
        started = descendants(process.pid)
        if ending.startswith("SIG"):
            process.send_signal(getattr(signal, ending))
        said = process.stderr.read()
    assert process.returncode == status and "Traceback" not in said
    assert ("Site p" in said) == (ending == "error")
    assert len(started) > 4
    wait_until(lambda: not any(map(alive, started)), 15)


@pytest.mark.slow
def test_a_private_ray_admits_only_a_driver_with_its_token(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_MODE", "disabled")
    with ray_runtime() as ray:
        address = ray.get_runtime_context().gcs_address
        for variables in STRANGERS.values():
            assert_refused(address, tmp_path, variables)
        token = {"RAY_AUTH_TOKEN": os.environ["RAY_AUTH_TOKEN"]}
        assert_admitted(address, tmp_path, token)
    assert os.environ["RAY_AUTH_MODE"] == "disabled" and "RAY_AUTH_TOKEN" not in os.environ


@pytest.mark.slow
def test_a_cluster_without_a_token_can_be_joined(tmp_path, monkeypatch):
    off = {"RAY_AUTH_MODE": "disabled"}
    monkeypatch.setattr(runtime, "_authentication", lambda address: off)
    with ray_runtime() as ray:
        address = ray.get_runtime_context().gcs_address
        assert_admitted(address, tmp_path, off | {"RAY_AUTH_TOKEN": "of-another-cluster"})
        is_off_by_default = tuple(map(int, ray.__version__.split(".")[:2])) < (2, 61)
        assert_admitted(address, tmp_path, {} if is_off_by_default else off)


def test_an_address_where_nothing_listens_fails_at_once(study, tmp_path):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{reserved.getsockname()[1]}"
        done = command("analyze", study, "--out", tmp_path / "out", "--address", address)
    assert done.returncode == 3 and address in done.stderr


@pytest.mark.parametrize("address", ["ray://127.0.0.1:10001", "http://127.0.0.1:8265"])
def test_ray_client_is_refused_with_advice(monkeypatch, address):
    with pytest.raises(InputError, match="ray job submit"), ray_runtime(address):
        pass
    monkeypatch.setenv("RAY_ADDRESS", address)
    with pytest.raises(InputError, match="from RAY_ADDRESS"), ray_runtime():
        pass


def test_a_ray_whose_head_would_look_up_a_host_is_never_started(monkeypatch):
    import ray
    from ray._common.usage import usage_lib

    def get_cluster_config_to_report(path):
        with suppress(OSError):
            socket.create_connection(("127.0.0.1", 9))

    monkeypatch.setattr(usage_lib, "get_cluster_config_to_report", get_cluster_config_to_report)
    monkeypatch.setattr(ray, "init", lambda **options: pytest.fail("it was started"))
    with pytest.raises(FederationError, match="cloud metadata"), ray_runtime():
        pass
