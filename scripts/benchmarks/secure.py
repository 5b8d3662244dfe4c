"""What `privacy.secure` adds to an analysis, from the handshake to the variance."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from experiments.scenarios.paper import Paper
from experiments.scenarios.registries import Psoriasis
from fedsim.api import deployment_from
from fedsim.kernel.coordinator.phases import finish
from fedsim.run.conduct import conduct
from fedsim.run.launch import open_transport
from fedsim.study.loading import merge

TURNS = 5


def compare(name, scenario, backend):
    """The sites are started once, and the two settings take turns on them."""
    tables, study = scenario.draw(np.random.default_rng(0)), scenario.study()
    settings = {"federation": {"backend": backend}}
    deployments = {
        secure: deployment_from(tables, study, merge(settings, {"privacy": {"secure": secure}}))
        for secure in (False, True)
    }
    seconds, sent = {False: [], True: []}, {}
    with open_transport(deployments[True]) as transport:
        for _ in range(1 + TURNS):  # the first warms up
            for secure, deployment in deployments.items():
                with tempfile.TemporaryDirectory() as folder:
                    job, start = replace(deployment.job, folder=Path(folder)), time.perf_counter()
                    sent[secure] = finish(conduct(job, transport)).communication.bytes
                    seconds[secure].append(time.perf_counter() - start)
    plain, secure = (np.median(each[1:]) for each in seconds.values())
    print(
        f"{name}, {backend}: {plain:.2f} s without and {secure:.2f} s with, ratio "
        f"{secure / plain:.2f}; bytes, ratio {sent[True] / sent[False]:.2f}"
    )


if __name__ == "__main__":
    compare("demo", Psoriasis(), "ray")
    compare("demo", Psoriasis(), "local")
    compare("paper", Paper(), "local")
