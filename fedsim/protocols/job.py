"""What the coordinator is given."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from estimators.learners.base import Learner
from fedsim.optimizers.base import Optimizer
from fedsim.optimizers.fedavg import FedAvg
from fedsim.optimizers.newton import Newton
from fedsim.optimizers.scaffold import Scaffold
from fedsim.study.schema import Study
from fedsim.tables.labels import site_key

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    """A study with its sites resolved, and its plug-ins pickled so that no import is needed."""

    study: Study
    target: str  # empty where a plug-in protocol has none
    wanted: dict[str, tuple[str, ...]]  # the sources asked for, by supplier
    learners: dict[str, Learner]
    optimizer: bytes | None = None
    protocol: bytes | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()  # sources whose unfit data do not stop the run
    dataset: str = ""
    simulated: bool = False
    in_region_study: bool = False
    folder: Path | None = None  # holds the ledger and the checkpoint

    @property
    def sources(self) -> list[str]:
        """Outcome sources come first."""
        return list(dict.fromkeys(s for sites in reversed(self.wanted.values()) for s in sites))

    @property
    def sites(self) -> list[str]:
        return [self.target, *self.sources] if self.target else self.sources

    def make_optimizer(self) -> Optimizer:
        settings = self.study.federation
        if self.optimizer is not None:
            import cloudpickle

            return cloudpickle.loads(self.optimizer)
        averaging = {"fedavg": FedAvg, "scaffold": Scaffold}.get(settings.optimizer_name)
        return averaging(settings.step, settings.epochs) if averaging else Newton()

    def by_site(self, values: Mapping[str, T]) -> dict[str, T]:
        """Settings keyed by site, under the names that the job uses."""
        keyed = {site_key(name): value for name, value in values.items()}
        return {site: keyed[site_key(site)] for site in self.sites if site_key(site) in keyed}
