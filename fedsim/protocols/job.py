"""What the coordinator is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from estimators.learners.base import Learner
from fedsim.errors import about_sites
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
    targets: tuple[str, ...]  # which may be sources too; empty where a plug-in protocol has none
    wanted: dict[str, tuple[str, ...]]  # the sources asked for, by supplier
    learners: dict[str, Learner]
    optimizer: bytes | None = None
    protocol: bytes | None = None
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()  # sources whose unfit data do not stop the run
    dataset: str = ""
    shares_one_table: bool = False
    simulated: bool = False
    in_region_study: bool = False
    run: str | None = None  # names a run that is replayed from its replies, and has no checkpoint
    folder: Path | None = None  # holds the ledger and the checkpoint

    @property
    def sources(self) -> list[str]:
        """Outcome sources come first."""
        return list(dict.fromkeys(s for sites in reversed(self.wanted.values()) for s in sites))

    @property
    def sites(self) -> list[str]:
        return list(dict.fromkeys([*self.targets, *self.sources]))

    @property
    def only_in_target(self) -> tuple[str, ...]:
        """The sites that give their covariates alone."""
        sources = set(self.sources)
        return tuple(site for site in self.targets if site not in sources)

    @property
    def is_one_cohort(self) -> bool:
        return len(self.sites) == 1 and bool(self.targets)

    def about(self, sites: Sequence[str]) -> str:
        """How a message about some sites begins."""
        return "The cohort" if self.is_one_cohort else about_sites(sites)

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
