"""A real cluster on loopback, started as the docs say: a head without CPUs, and its workers."""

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
from tests.support.drivers import STRANGERS, assert_admitted, assert_refused
from tests.support.processes import alive, descendants, title, wait_until

SCENARIO = """
import time
from pathlib import Path
from experiments.scenarios.paper import Paper
from beside import FOLDER
from package_of_the_driver import pause

class Traced(Paper):
    def draw(self, rng):
        import ray
        Path(FOLDER, ray.get_runtime_context().get_node_id()).touch()
        time.sleep(pause())
        return super().draw(rng)
"""


class Cluster:
    def __init__(self, folder):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self.address, self.folder, self.nodes = f"127.0.0.1:{self.port}", folder, {}
        secret = {"RAY_AUTH_TOKEN": secrets.token_hex(32), "RAY_PYTHON": sys.executable}
        self.environment = os.environ | secret

    def with_packages(self, folder):
        """An environment in which the modules of a folder count as installed."""
        path = [str(self.folder / folder / "site-packages"), os.environ.get("PYTHONPATH")]
        Path(path[0]).mkdir(parents=True, exist_ok=True)
        return self.environment | {"PYTHONPATH": os.pathsep.join(filter(None, path))}

    def start(self, name):
        role, place, cpus = (
            ("head", self.port, 0) if name == "head" else ("worker", self.address, 1)
        )
        script, log = ROOT / "scripts/cluster/node", self.folder / f"{name}.log"
        with log.open("w") as output:
            self.nodes[name] = subprocess.Popen(
                [
                    script,
                    role,
                    "127.0.0.1",
                    str(place),
                    f"--num-cpus={cpus}",
                    f"--node-name={name}",
                ],
                env=self.with_packages("nodes") | {"PYTHONUNBUFFERED": "1"},
                stdout=output,
                stderr=output,
            )
        wait_until(lambda: "block forever" in log.read_text())

    def sites_on(self, name):
        return sum("SiteActor" in title(each) for each in descendants(self.nodes[name].pid))

    def stop(self):
        processes = [each for node in self.nodes.values() for each in descendants(node.pid)]
        for process in filter(alive, processes):
            with suppress(ProcessLookupError):
                os.kill(process, signal.SIGKILL)
        for node in self.nodes.values():
            node.wait(60)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.start("head")
        yield cluster
    finally:
        cluster.stop()


@pytest.fixture
def worker(cluster):
    if "worker" not in cluster.nodes:
        cluster.start("worker")
    return cluster.nodes["worker"]


@pytest.fixture
def study(tmp_path):
    rows = cohort(sites=("t", "p")).sort_values("site")
    return write_study(tmp_path, rows, per_site=True, federation={"backend": "ray"})


@pytest.mark.slow
@pytest.mark.parametrize("variables", STRANGERS.values(), ids=STRANGERS)
def test_a_driver_without_the_token_is_refused(cluster, tmp_path, variables):
    assert_refused(cluster.address, tmp_path, variables)


@pytest.mark.slow
def test_the_token_alone_admits_a_driver(cluster, tmp_path):
    token = {"RAY_AUTH_TOKEN": cluster.environment["RAY_AUTH_TOKEN"]}
    assert_admitted(cluster.address, tmp_path, token)


DEMAND = """
import sys, time
from fedsim.transports.runtime import ray_runtime
with ray_runtime(sys.argv[1]) as ray:
    from ray.autoscaler.v2.sdk import get_cluster_status
    while not (found := get_cluster_status(sys.argv[1]).resource_demands.ray_task_actor_demand):
        time.sleep(0.2)
    print([(each.bundle, each.count) for each in found[0].bundles_by_count])
"""


@pytest.mark.slow
def test_ray_address_is_joined_and_sites_wait_as_demand_for_a_node_with_a_cpu(
    cluster, study, tmp_path
):
    environment = cluster.environment | {"RAY_ADDRESS": cluster.address}
    arguments = [FEDSIM, "analyze", study, "--out", tmp_path / "out"]
    with subprocess.Popen(arguments, env=environment, stderr=subprocess.PIPE, text=True) as run:
        try:
            assert any("no CPU yet" in line for line in run.stderr)
            asking = [sys.executable, "-c", DEMAND, cluster.address]
            demand = subprocess.check_output(asking, env=cluster.environment, timeout=100)
            assert b"[({'CPU': 1.0}, 2)]" in demand
            cluster.start("worker")
            assert any("handshake" in line for line in run.stderr)
            assert (cluster.sites_on("head"), cluster.sites_on("worker")) == (0, 2)
            assert run.wait(200) == 0
        finally:
            run.kill()


@pytest.mark.slow
def test_auto_finds_the_loopback_head_and_sites_are_pinned(cluster, worker, study, tmp_path):
    """A path under /proc/self/cwd names a different file on each node, as a local disk would."""
    for name, node in (("site0.csv", worker), ("site1.csv", cluster.nodes["head"])):
        (tmp_path / name).rename(Path(f"/proc/{node.pid}/cwd").resolve() / name)
    files = 'data.files={p="/proc/self/cwd/site0.csv",t="/proc/self/cwd/site1.csv"}'
    arguments = ["check", study, "--set", files, "--set", 'data.nodes={p="worker",t="head"}']
    done = command(*arguments, "--address=auto", env=cluster.environment)
    if "Several Rays run here" in done.stderr:  # another test's, beside this one
        assert done.returncode == 3 and cluster.address in done.stderr
        done = command(*arguments, "--address", cluster.address, env=cluster.environment)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_missing_package_is_named_and_replicates_survive_a_dead_node(cluster, worker, tmp_path):
    def install(where):
        package = cluster.folder / where / "site-packages/package_of_the_driver.py"
        package.write_text("def pause(): return 0.2")

    environment = cluster.with_packages("driver")
    install("driver")
    (tmp_path / "seen").mkdir()
    (tmp_path / "code").mkdir()
    (tmp_path / "code/mine.py").write_text(SCENARIO)
    (tmp_path / "code/beside.py").write_text(f"FOLDER = {str(tmp_path / 'seen')!r}")
    arguments = ["simulate", "code/mine.py:Traced", "--replicates=20", "--set=scenario.n=3000"]
    arguments += ["--address", cluster.address, "--out=out"]
    done = command(*arguments, env=environment, cwd=tmp_path)
    assert done.returncode == 3 and "No module named 'package_of_the_driver'" in done.stderr
    assert "Traceback" not in done.stderr and not list(tmp_path.glob("out/replicates/*"))

    install("nodes")
    with subprocess.Popen([FEDSIM, *arguments], env=environment, cwd=tmp_path) as run:
        wait_until(lambda: list((tmp_path / "seen").iterdir()))
        for process in descendants(worker.pid):
            with suppress(ProcessLookupError):
                os.kill(process, signal.SIGKILL)
        cluster.start("another")
        assert run.wait(300) == 0
    summary = pd.read_csv(tmp_path / "out/summary.csv").set_index("measure").value
    assert summary["replicates"].eq(20).all() and summary["failed"].eq(0).all()
    assert len(list((tmp_path / "seen").iterdir())) == 2
