"""Spreading independent pieces of work over Ray, with a bounded number in flight."""

import math
import os
import time
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any, TypeVar

from fedsim.errors import FederationError
from fedsim.kernel.transports.runtime import available_cpus
from fedsim.shipping import ship

T = TypeVar("T")

_MOST_LOSSES = 4  # of the worker, for one piece of work
_IDLE_SECONDS = 600  # with no CPU in the cluster


@dataclass(frozen=True)
class Lost:
    """The result of a piece of work whose worker died every time."""

    cause: str


def fan_out(
    ray: Any, work: Callable[[T], Any], items: Iterable[T], cpus: int | None = None
) -> Generator[tuple[T, Any]]:
    """Yield each item with its result as it finishes. A lost worker or node is retried."""
    shipped, waiting = ray.put(ship(work)), iter(items)
    task = ray.remote(num_cpus=1, max_retries=0)(_run)
    flying: dict[Any, tuple[T, int]] = {}
    idle, checked = 0, -math.inf
    try:
        while True:
            if time.monotonic() - checked >= 1.0:  # nodes come and go
                cores, checked = int(ray.cluster_resources().get("CPU", 0)), time.monotonic()
                limit = _in_flight(ray, cores, cpus)
            for item in islice(waiting, max(limit - len(flying), 0)):
                flying[task.remote(shipped, item)] = item, 0
            if not flying:
                return
            idle = 0 if cores else idle + 1
            if idle > _IDLE_SECONDS:
                raise FederationError(
                    "The cluster has no CPU. Add a node, and run the command again."
                )
            for call in ray.wait(list(flying), timeout=1.0)[0]:
                item, losses = flying.pop(call)
                try:
                    yield item, ray.get(call)
                except ray.exceptions.RayError as error:
                    if losses < _MOST_LOSSES:
                        flying[task.remote(shipped, item)] = item, losses + 1
                    else:
                        yield (
                            item,
                            Lost(
                                f"its worker was lost {losses + 1} times ({type(error).__name__})"
                            ),
                        )
    finally:
        for call in flying:
            ray.cancel(call, force=True)


def _in_flight(ray: Any, cores: int, cpus: int | None) -> int:
    """Two for each core keep it busy. A lower limit on CPUs has to be kept here, one for one."""
    if cpus is None and "SLURM_JOB_ID" in os.environ and len(ray.nodes()) == 1:
        cpus = available_cpus()
    return cpus if cpus is not None and cpus < cores else max(2 * cores, 1)


@lru_cache(maxsize=2)
def _unpack(shipped: bytes) -> Any:
    import cloudpickle

    from fedsim.kernel.transports.actors import use_one_thread

    work = cloudpickle.loads(shipped)
    use_one_thread()
    return work


def _run(shipped: bytes, item: Any) -> Any:
    return _unpack(shipped)(item)
