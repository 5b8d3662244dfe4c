"""One replicate: draw the data, run a whole federation, and score it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from experiments.running.experiment import Cell
from experiments.running.scoring import Axes, Row, score
from experiments.scenarios.base import Tables
from fedsim.errors import OF_THE_MACHINE, MachineError, cause_of
from fedsim.kernel.coordinator.phases import finish
from fedsim.kernel.coordinator.transport import Transport
from fedsim.kernel.policy import PolicyFile
from fedsim.kernel.privacy_terms import Account
from fedsim.kernel.seeds import derive_seed
from fedsim.run.conduct import conduct
from fedsim.run.deployment import Deployment, deploy, resolve_sites
from fedsim.run.launch import run_deployment
from fedsim.run.locating import find_loaders
from fedsim.study.data import SOURCE_KEYS
from fedsim.tables.table import Table


def _draw(cell: Cell, dataset: str) -> Tables:
    return cell.scenario.draw(np.random.default_rng(int(dataset)))


@dataclass(frozen=True)
class SimulatedLoader:
    """A site actor's rows: it draws whichever replicate it is asked about, and keeps its own."""

    cell: Cell
    site: str

    def load(self, columns: Sequence[str], dataset: str, table: str | None = None) -> Table | None:
        loaders = find_loaders(self.cell.study, _draw(self.cell, dataset)).loaders
        return loaders[self.site].load(columns, dataset, table)

    def policy(self) -> PolicyFile:
        return PolicyFile()

    def account(self) -> Account:
        return Account()


def deployment_of(cell: Cell, index: int, tables: Tables | None = None) -> Deployment:
    """A replicate on the local transport, with its own data unless others are given."""
    dataset = cell.dataset(index)
    study = cell.study
    seed = derive_seed(study.analysis.seed, dataset)
    changes = {
        "analysis": study.analysis.model_copy(update={"seed": seed}),
        "federation": study.federation.model_copy(update={"backend": "local"}),
    }
    deployment = deploy(
        study.model_copy(update=changes), _draw(cell, dataset) if tables is None else tables
    )
    return replace(deployment, job=replace(deployment.job, dataset=dataset, simulated=True))


def run_replicate(cell: Cell, index: int, actors: Transport | None = None) -> list[Row]:
    """Its scores, or one row with the cause of a failure."""
    head = {"cell": cell.name, "replicate": index}
    try:
        deployment = deployment_of(cell, index)
        job = deployment.job
        conclusion = run_deployment(deployment) if actors is None else finish(conduct(job, actors))
        wanted = tuple(reversed(job.wanted.values()))
        scores = score(cell, conclusion, wanted, _scenario_sources(cell, list(deployment.loaders)))
        return [head | row for row in scores]
    except Exception as error:  # a user's scenario may raise anything
        return [head | failure(error)]


def failure(error: Exception) -> Row:
    """What is kept of a replicate that failed. A failure of the machine is raised instead."""
    if isinstance(error, OF_THE_MACHINE):
        lacking = ". Install it on every node" * isinstance(error, ModuleNotFoundError)
        raise MachineError(f"{cause_of(error).rstrip('.')}{lacking}.") from None
    return {"error": cause_of(error)}


def _scenario_sources(cell: Cell, sites: list[str]) -> Axes:
    """The sources that the scenario's truth runs over, whichever the experiment keeps."""
    study = cell.study
    own = cell.scenario.study().get("data")
    data = study.data.model_copy(update=dict.fromkeys(SOURCE_KEYS) | own) if own else study.data
    _, wanted = resolve_sites(study.model_copy(update={"data": data}), sites)
    return tuple(reversed(wanted.values()))
