"""Site actors: the cost of a round, memory over 10,000 rounds, and 50 sites on one machine."""

import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
from scaling import ManySites

import fedsim
from experiments.scenarios.paper import Paper
from fedsim.api import deployment_from
from fedsim.coordinator.conduct import open_run
from fedsim.coordinator.phases import PROTOCOLS
from fedsim.protocol.messages import Descend
from fedsim.kernel.transports.runtime import ray_runtime

FEDAVG = {"optimizer": "fedavg", "tolerance": 0, "step": 1e-3}


class Echo:
    def answer(self, message):
        return message


def megabytes(process="self"):
    return int(Path(f"/proc/{process}/statm").read_text().split()[1]) * 4096 / 2**20


def small_run(handles_of, folder, iterations):
    """Six sites of about 200 rows, with the real gate and a ledger on disk."""
    from fedsim.kernel.transports.actors import RayTransport

    sections = {
        "analysis": {"preset": "textbook", "estimators": ["ipw"]},
        "federation": FEDAVG | {"max_iterations": iterations},
    }
    federation = deployment_from(
        Paper(1200).draw(np.random.default_rng(0)), Paper().study(), sections
    )
    handles = handles_of(federation.makers())
    run = open_run(replace(federation.job, folder=Path(folder)), RayTransport(handles))
    for phase in list(PROTOCOLS["full"].values())[:3]:
        phase(run)
    return run, handles


def round_cost(ray, run):
    bare = [ray.remote(num_cpus=0)(Echo).remote() for _ in range(6)]
    zeros = {0: np.zeros(run.board.problem(0).shape)}
    contenders = {
        "bare Ray": lambda: ray.get([actor.answer.remote(b"x" * 400) for actor in bare]),
        "gate and ledger": lambda: run.broadcast(Descend({}, {}, {}, 0.1, 1), run.job.sites),
        "with a FedAvg step": lambda: run.broadcast(
            Descend(zeros, zeros, {}, 0.1, 1), run.job.sites
        ),
    }
    times = {name: [] for name in contenders}
    for _ in range(12):  # in turns, so that a busy moment falls on all alike
        for name, one_round in contenders.items():
            start = time.perf_counter()
            for _ in range(100):
                one_round()
            times[name].append((time.perf_counter() - start) * 10)
    for name, each in times.items():
        print(
            f"{name}: {np.median(each):.2f} ms a round, ratio "
            f"{np.median(each) / np.median(times['bare Ray']):.2f}"
        )


def memory_over_rounds(ray, run, handles):
    """Ten stretches of FedAvg, coordinated from this process."""
    site = ray._private.state.actors(handles["site1"]._actor_id.hex())["Pid"]
    for stretch in range(1, 11):
        PROTOCOLS["full"]["shared models"](run)
        if stretch in (1, 5, 10):
            print(
                f"{stretch * 1000:,} rounds: coordinator {megabytes():.0f} MB, one site "
                f"{megabytes(site):.0f} MB"
            )


def fifty_sites():
    scenario, start = ManySites(50_000, sources=49), time.perf_counter()
    result = fedsim.analyze(scenario.draw(np.random.default_rng(0)), study=scenario.study())
    rounds = result.document["communication"]["rounds"]
    print(
        f"50 site actors: {len(result.pairs()) // 2} pairs in {rounds} rounds, "
        f"{time.perf_counter() - start:.0f} s"
    )


def main():
    with ray_runtime() as ray:
        from fedsim.kernel.transports.actors import site_actors, use_one_thread

        use_one_thread()
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            run, handles = small_run(
                lambda makers: stack.enter_context(site_actors(makers, {})), folder, 1000
            )
            round_cost(ray, run)
            memory_over_rounds(ray, run, handles)
        fifty_sites()


if __name__ == "__main__":
    main()
