"""A real cluster of two nodes on loopback, started as the docs say."""

import os
import secrets
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest

from tests.support.cohorts import FEDSIM, ROOT, cohort, command, write_study
from tests.support.processes import alive, descendants, wait_until

SCENARIO = """
import time
from pathlib import Path
from experiments.scenarios.paper import Paper

class Traced(Paper):
    def draw(self, rng):
        import ray
        Path({folder!r}, ray.get_runtime_context().get_node_id()).touch()
        time.sleep(0.2)
        return super().draw(rng)
"""


@pytest.fixture
def cluster(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = os.environ | {
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_PYTHON": sys.executable,
    }
    nodes, processes = [], []
    try:
        for role, ip, place in (
            ("head", "127.0.0.1", port),
            ("worker", "127.0.0.1", f"127.0.0.1:{port}"),
        ):
            log = tmp_path / f"{role}.log"
            arguments = [
                ROOT / "scripts/cluster/node",
                role,
                ip,
                str(place),
                "--num-cpus",
                "1",
                "--node-name",
                role,
            ]
            with log.open("w") as output:
                nodes.append(
                    subprocess.Popen(
                        arguments,
                        env=environment | {"PYTHONUNBUFFERED": "1"},
                        stdout=output,
                        stderr=output,
                    )
                )
            wait_until(lambda log=log: "block forever" in log.read_text())
        yield f"127.0.0.1:{port}", environment, nodes[1]
    finally:
        for node in reversed(nodes):
            processes += descendants(node.pid)
            node.terminate()
            node.wait(60)
        for process in filter(alive, processes):
            with suppress(ProcessLookupError):
                os.kill(process, signal.SIGKILL)


def test_sites_are_pinned_and_replicates_survive_the_death_of_a_node(cluster, tmp_path):
    address, environment, worker = cluster

    # A path under /proc/self/cwd names a different file on each node, as a local disk would.
    study = write_study(
        tmp_path, cohort(sites=("t", "p")), per_site=True, federation={"backend": "ray"}
    )
    private = Path(f"/proc/{worker.pid}/cwd").resolve()
    name = f"site{list(cohort(sites=('t', 'p')).site.unique()).index('p')}.csv"
    (tmp_path / name).rename(private / name)
    common = ["check", study, "--address", address, f"--set=data.files.p=/proc/self/cwd/{name}"]
    assert command(*common, "--set=data.nodes.p=worker", env=environment).returncode == 0
    assert "No such file" in command(*common, "--set=data.nodes.p=head", env=environment).stdout

    (tmp_path / "seen").mkdir()
    (tmp_path / "mine.py").write_text(SCENARIO.format(folder=str(tmp_path / "seen")))
    simulate = [
        FEDSIM,
        "simulate",
        "mine.py:Traced",
        "--replicates=30",
        "--set=scenario.n=3000",
        "--address",
        address,
    ]
    with subprocess.Popen([*simulate, "--out=disturbed"], env=environment, cwd=tmp_path) as run:
        wait_until(lambda: len(list((tmp_path / "seen").iterdir())) == 2)
        assert run.poll() is None
        for process in descendants(worker.pid):
            with suppress(ProcessLookupError):
                os.kill(process, signal.SIGKILL)
        assert run.wait(300) == 0
    subprocess.run(
        [*simulate, "--out=calm"], env=environment, cwd=tmp_path, check=True, timeout=300
    )
    disturbed, calm = (
        (tmp_path / name / "summary.csv").read_text() for name in ("disturbed", "calm")
    )
    assert disturbed == calm
    assert (
        pd.read_csv(tmp_path / "calm/summary.csv")
        .query("measure == 'replicates'")
        .value.eq(30)
        .all()
    )
