"""The runner's throughput on two workers against a serial loop, and the driver's memory."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from scaling import peak_megabytes
from threadpoolctl import threadpool_limits

import experiments
from experiments.running.experiment import load_experiment
from experiments.running.replicate import run_replicate

TINY = {
    "parameters": {"n": 1200},
    "data": {"sources": ["site1", "site2"]},
    "analysis": {"preset": "textbook", "estimators": ["gformula"]},
}


def serial_rate(count):
    cell = load_experiment("paper", {}).cells[0]
    with threadpool_limits(1):
        run_replicate(cell, 0)
        start = time.perf_counter()
        for index in range(count):
            run_replicate(cell, index)
    return count / (time.perf_counter() - start)


def throughput(count=200, warm=10):
    times = {}
    before = serial_rate(30)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        experiments.simulate(
            "paper",
            out=folder,
            replicates=count,
            cpus=2,
            progress=lambda done, _: times.update({done: time.perf_counter()}),
        )
        overhead = (
            time.perf_counter() - start - (times[count] - times[warm]) * count / (count - warm)
        )
    serial, parallel = (before + serial_rate(30)) / 2, (count - warm) / (times[count] - times[warm])
    print(
        f"serial {serial:.2f} replicates a second, two workers {parallel:.2f}: ratio "
        f"{parallel / serial:.2f}"
    )
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        ceiling = sum(pool.map(serial_rate, (40, 40)))
    print(f"two bare serial loops at once {ceiling:.2f}: ratio {ceiling / serial:.2f}")
    print(f"starting Ray and writing the report add {overhead:.0f} s to a run")


def driver_memory(count):
    peaks = []

    def watch(done, total):
        if done == total:
            peaks.append(peak_megabytes())

    with tempfile.TemporaryDirectory() as folder:
        experiments.simulate("paper", out=folder, replicates=count, progress=watch, **TINY)
    watch(0, 0)
    print(
        f"{count:,} replicates: driver peak {peaks[0]:.0f} MB while running, {peaks[1]:.0f} MB "
        "with the report"
    )


if __name__ == "__main__":
    throughput()
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for replicates in (1_000, 10_000):
            pool.submit(driver_memory, replicates).result()
