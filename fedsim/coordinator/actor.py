"""The coordinator as a Ray actor. It is given handles to the sites, never their sources."""

from collections.abc import Generator, Iterator, Mapping
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError

from fedsim.coordinator.conduct import Outcome, conduct_or_fail
from fedsim.coordinator.run import Job
from fedsim.errors import FederationError, FedsimError
from fedsim.transport.actors import NODE_LABEL, RayTransport, use_one_thread

_MOST_STARTS = 3


class CoordinatorActor:
    def conduct(self, job: Job, sites: Mapping[str, Any]) -> Iterator[str | Outcome | FedsimError]:
        use_one_thread()
        yield from conduct_or_fail(job, RayTransport(sites))


def conduct_on_ray(job: Job, sites: Mapping[str, Any]) -> Generator[str | Outcome | FedsimError]:
    """Run a coordinator on this node, where the ledger is. A killed one is replaced."""
    here = {NODE_LABEL: ray.get_runtime_context().get_node_id()}
    actor_class: Any = ray.remote(num_cpus=0, label_selector=here)(CoordinatorActor)
    for _ in range(_MOST_STARTS):
        actor = actor_class.remote()
        try:
            for event in actor.conduct.remote(job, sites):
                yield ray.get(event)
            return
        except RayTaskError as error:
            raise error.cause from error
        except RayError:
            yield "restarting the coordinator"
        finally:
            ray.kill(actor)
    raise FederationError("The coordinator keeps dying. Run the same command again to resume.")
