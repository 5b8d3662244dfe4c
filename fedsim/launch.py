"""Starting a federation's sites and coordinator, on either transport."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from fedsim.coordinator.conduct import Outcome, conduct
from fedsim.coordinator.handshake import by_site
from fedsim.errors import FedsimError
from fedsim.federation import Federation
from fedsim.transport.base import LocalTransport, Transport
from fedsim.transport.runtime import ray_runtime

Progress = Callable[[str], None]


@contextmanager
def open_transport(federation: Federation) -> Iterator[Transport]:
    """The sites, for a coordinator that runs in this process."""
    if federation.job.study.federation.backend == "local":
        with threadpool_limits(1):
            yield LocalTransport(federation.makers(in_one_process=True))
        return
    with open_actors(federation) as handles:
        from fedsim.transport.actors import RayTransport

        yield RayTransport(handles)


@contextmanager
def open_actors(federation: Federation) -> Iterator[dict[str, Any]]:
    study = federation.job.study
    with ray_runtime(study.federation.address):
        from fedsim.transport.actors import site_actors

        with site_actors(federation.makers(), by_site(study.data.nodes, federation.job)) as handles:
            yield handles


def run_federation(federation: Federation, progress: Progress = lambda phase: None) -> Outcome:
    progress("starting sites")
    if federation.job.study.federation.backend == "local":
        with open_transport(federation) as transport:
            return finish(conduct(federation.job, transport), progress)
    with open_actors(federation) as handles:
        from fedsim.coordinator.actor import conduct_on_ray

        with closing(conduct_on_ray(federation.job, handles)) as events:
            return finish(events, progress)


def finish(
    events: Iterable[str | Outcome | FedsimError], progress: Progress = lambda phase: None
) -> Outcome:
    """Follow a coordinator to its end."""
    last = None
    for last in events:
        if isinstance(last, str):
            progress(last)
    if isinstance(last, FedsimError):
        raise last
    assert isinstance(last, Outcome)
    return last
