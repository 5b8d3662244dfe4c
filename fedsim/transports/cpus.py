"""How many cores there are: for this process, and in a cluster."""

import logging
import os
import time
from pathlib import Path
from typing import Any

from fedsim.errors import MachineError

_PATIENCE_SECONDS = 600  # for an autoscaler to bring a node


def available_cpus() -> int:
    """The cores that this process may use: its affinity, cgroup quota and Slurm allocation."""
    counts = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    slurm = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or ""
    if slurm.isdigit():
        counts.append(int(slurm))
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        paths = [Path("/sys/fs/cgroup", name) for name in files]
        words = " ".join(path.read_text() for path in paths if path.exists()).split()
        if len(words) == 2 and words[0].isdigit():
            counts.append(int(words[0]) // int(words[1]))
    return max(min(counts), 1)


def cluster_cpus(ray: Any) -> int:
    return int(ray.cluster_resources().get("CPU", 0))


def await_cpus(ray: Any) -> None:
    """Wait for a node with a CPU. Work must be pending already, as an autoscaler's demand."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    if not cluster_cpus(ray):
        logging.getLogger("fedsim").warning("The cluster has no CPU yet. Waiting for a node.")
    while not cluster_cpus(ray):
        if time.monotonic() > deadline:
            raise MachineError("The cluster has no CPU. Add a node, and run the command again.")
        time.sleep(0.5)
