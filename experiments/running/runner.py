"""Running the replicates that a folder lacks."""

import time
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from functools import partial
from itertools import groupby

import numpy as np

from experiments.running.experiment import Cell, Experiment
from experiments.running.extension import Replicate, cannot_extend, repeats_what_is_stored
from experiments.running.fanout import fan_out
from experiments.running.replicate import SimulatedLoader, deployment_of, run_replicate
from experiments.running.scoring import Row
from experiments.running.store import Store
from fedsim.errors import MachineError
from fedsim.kernel.site.answering import Site
from fedsim.run.deployment import Deployment
from fedsim.transports.runtime import ray_runtime
from fedsim.usercode.shipping import ship

_FLUSH_SECONDS = 5.0
_FLUSH_ROWS = 2000

Results = Generator[tuple[Replicate, list[Row]]]


def run_missing(
    experiment: Experiment,
    store: Store,
    address: str | None,
    cpus: int | None,
    on_actors: bool,
    progress: Callable[[int, int], None],
    work: Callable[[Cell, int], list[Row]] = run_replicate,
) -> None:
    """A failure of the machines stops it. What was finished is kept, and the rest is left to do."""
    done = store.done()
    count = int(done.sum())
    rows = list[Row]()
    flushed = time.monotonic()
    progress(count, done.size)
    if done.all():
        return
    with ray_runtime(address, cpus) as ray:

        def run(items: Iterable[Replicate]) -> Results:
            if on_actors:
                return _on_actors(experiment, items)
            return fan_out(ray, partial(_in_task, work, experiment.cells), items, cpus)

        if not (store.manifest.is_current or repeats_what_is_stored(experiment, store, run)):
            if (stored := store.done(with_lost=True)).all():
                return
            raise cannot_extend(store, stored)
        # Replicate by replicate, so that an unfinished run has as many of each cell.
        missing = (
            Replicate(int(cell), number)
            for number in range(done.shape[1])
            for cell in np.flatnonzero(~done[:, number])
        )
        try:
            with closing(run(missing)) as results:
                for _, result in results:
                    rows = rows + result
                    count = count + 1
                    progress(count, done.size)
                    if time.monotonic() - flushed > _FLUSH_SECONDS or len(rows) > _FLUSH_ROWS:
                        batch = rows
                        rows = []
                        flushed = time.monotonic()
                        store.write(batch)
        except MachineError as error:
            raise MachineError(
                f"{error}\n{count} of {done.size} replicates are kept. Mend that, and the same "
                "command runs the rest."
            ) from None
        finally:
            store.write(rows)


def _in_task(
    work: Callable[[Cell, int], list[Row]], cells: tuple[Cell, ...], item: Replicate
) -> list[Row]:
    return work(cells[item.cell], item.number)


def _on_actors(experiment: Experiment, items: Iterable[Replicate]) -> Results:
    """One set of site actors for each cell, reused for all of its replicates."""
    from fedsim.transports.actors import RayTransport, site_actors

    for number, own in groupby(sorted(items), key=lambda item: item.cell):
        cell = experiment.cells[number]
        job = deployment_of(cell, 0).job
        makers = Deployment(job, {site: SimulatedLoader(cell, site) for site in job.sites}).makers()
        shipped = {site: partial(_unship, ship(make)) for site, make in makers.items()}
        with site_actors(shipped, {}) as handles:
            for item in own:
                yield item, run_replicate(cell, item.number, RayTransport(handles, vital=True))


def _unship(make: bytes) -> Site:
    import cloudpickle

    return cloudpickle.loads(make)()
