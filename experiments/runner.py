"""Running the replicates that a folder lacks."""

import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from experiments.experiment import Cell, Experiment
from experiments.fanout import Lost, fan_out
from experiments.replicate import SimulatedLoader, deployment_of, run_replicate
from experiments.scoring import Row
from experiments.store import Store
from fedsim.deployment import Deployment
from fedsim.kernel.site import Site
from fedsim.kernel.transports.runtime import ray_runtime
from fedsim.shipping import ship

_FLUSH_SECONDS = 5.0
_FLUSH_ROWS = 2000


class Replicate(NamedTuple):
    cell: int
    number: int


def run_missing(
    experiment: Experiment,
    store: Store,
    address: str | None,
    cpus: int | None,
    on_actors: bool,
    progress: Callable[[int, int], None],
    work: Callable[[Cell, int], list[Row]] = run_replicate,
) -> None:
    done = store.done()
    count, rows, flushed = int(done.sum()), list[Row](), time.monotonic()
    progress(count, done.size)
    if done.all():
        return
    with ExitStack() as stack:
        ray = stack.enter_context(ray_runtime(address, cpus))
        if on_actors:
            results = _on_actors(experiment, ~done)
        else:
            # Replicate by replicate, so that an unfinished run has as many of each cell.
            items = (
                Replicate(int(c), i)
                for i in range(done.shape[1])
                for c in np.flatnonzero(~done[:, i])
            )
            results = fan_out(ray, partial(_in_task, work, experiment.cells), items, cpus)
        stack.enter_context(closing(results))
        try:
            for (cell, index), result in results:
                head = {"cell": experiment.cells[cell].name, "replicate": index}
                rows += [head | {"error": result.cause}] if isinstance(result, Lost) else result
                count += 1
                progress(count, done.size)
                if time.monotonic() - flushed > _FLUSH_SECONDS or len(rows) > _FLUSH_ROWS:
                    batch, rows, flushed = rows, [], time.monotonic()
                    store.write(batch)
        finally:
            store.write(rows)


def _in_task(
    work: Callable[[Cell, int], list[Row]], cells: tuple[Cell, ...], item: Replicate
) -> list[Row]:
    return work(cells[item.cell], item.number)


def _on_actors(experiment: Experiment, missing: Any) -> Generator[tuple[Replicate, Any]]:
    """One set of site actors for each cell, reused for all of its replicates."""
    from fedsim.kernel.transports.actors import RayTransport, site_actors

    for number, cell in enumerate(experiment.cells):
        if not missing[number].any():
            continue
        job = deployment_of(cell, 0).job
        makers = Deployment(job, {site: SimulatedLoader(cell, site) for site in job.sites}).makers()
        shipped = {site: partial(_unship, ship(make)) for site, make in makers.items()}
        with site_actors(shipped, {}) as handles:
            for index in np.flatnonzero(missing[number]).tolist():
                yield Replicate(number, index), run_replicate(cell, index, RayTransport(handles))


def _unship(make: bytes) -> Site:
    import cloudpickle

    return cloudpickle.loads(make)()
