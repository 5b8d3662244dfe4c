"""Running the phases to the end, through checkpoints and the loss of a site."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from estimators.chain import Chain
from estimators.inference.estimate import Thetas
from fedsim.coordinator import checkpoint
from fedsim.coordinator.bootstrap import bootstrap
from fedsim.coordinator.phases import PROTOCOLS
from fedsim.coordinator.roles import describe_exclusions
from fedsim.coordinator.run import Findings, Job, Run, naming
from fedsim.errors import FederationError, FedsimError, InputError, SiteLostError
from fedsim.protocol.board import Plan, Setup
from fedsim.transport.base import Transport
from fedsim.transport.channel import Channel
from fedsim.transport.ledger import FileLedger, Ledger


@dataclass(frozen=True, eq=False)
class Outcome:
    """Everything that the coordinator hands back."""

    estimates: dict[str, Thetas]
    setup: Setup
    plan: Plan
    findings: Findings
    warnings: list[str]
    communication: dict[str, Any]

    @property
    def chain(self) -> Chain:
        return self.plan.chain

    @property
    def events_on_grid(self) -> bool:
        sites = self.plan.sites_at(self.chain.outcome_stage)
        return all(self.findings.readiness[site].events_on_grid for site in sites)


def open_run(job: Job, transport: Transport, ledger: Ledger | None = None) -> Run:
    study = job.study
    if ledger is None:
        ledger = FileLedger(job.folder, study.privacy.keep_payloads) if job.folder else Ledger()
    seed = f"{study.network.seed if study.network.seed is not None else study.analysis.seed}"
    return Run(job, Channel(transport, ledger, study.federation, study.network, seed + job.dataset))


def conduct(
    job: Job, transport: Transport, ledger: Ledger | None = None
) -> Iterator[str | Outcome]:
    """Yield the name of each phase as it starts, and last the outcome."""
    run = open_run(job, transport, ledger)
    done = checkpoint.restore(run)
    while True:
        try:
            yield from _phases(run, done)
            break
        except SiteLostError as error:
            if job.study.federation.on_site_loss == "fail" or error.site == job.target:
                raise
            run.findings = Findings(lost=run.findings.lost | {error.site: run.channel.phase})
            run.channel.begin(())
            done = 0
        except InputError as error:
            if run.findings.lost:
                lost = ", ".join(run.findings.lost)
                raise FederationError(f"Without {lost}, which was lost: {error}") from None
            raise
    communication = _communication(run.channel)
    yield Outcome(
        run.estimates, run.board.setup, run.board.plan, run.findings, warnings(run), communication
    )


def conduct_or_fail(job: Job, transport: Transport) -> Iterator[str | Outcome | FedsimError]:
    """The same with a failure as the last item, so that it crosses processes unwrapped."""
    try:
        yield from conduct(job, transport)
    except FedsimError as error:
        yield error


def _phases(run: Run, done: int) -> Iterator[str]:
    phases = list(PROTOCOLS[run.study.federation.protocol].items())
    for count, (name, phase) in enumerate(phases[done:], start=done + 1):
        run.channel.phase = name
        yield name
        phase(run)
        if count < len(phases):
            checkpoint.save(run, count)
    if run.study.analysis.bootstrap:
        run.channel.phase = "bootstrap"
        yield from bootstrap(run)


def warnings(run: Run) -> list[str]:
    """Sites left out come first, since they change what is estimated."""
    found = [
        f"Site {site} was lost in the {phase} phase, and the analysis was redone without it."
        for site, phase in run.findings.lost.items()
    ]
    found += [*describe_exclusions(run), *run.job.notes]
    for site, description in run.findings.descriptions.items():
        for reason, count in description.left_out.items():
            if reason.startswith("blank"):
                rows = count if count > 0 else f"fewer than {description.min_cell}"
                found.append(f"Site {site}: {rows} rows with a {reason} were left out.")
    idle = {site for site, _ in run.findings.left_out} - set(run.sources)
    for text, sites in run.findings.remarks.items():
        named = [site for site in sites if site not in idle]
        if named:
            found.append(f"{naming(named)}: {text}.")
        elif not sites:
            found.append(text)
    return found


def _communication(channel: Channel) -> dict[str, Any]:
    tally = channel.tally
    return {
        "rounds": channel.rounds,
        "messages": channel.ledger.messages,
        "bytes": channel.ledger.bytes,
        "retries": tally.retries,
        "restarts": tally.restarts,
        "simulated_seconds": sum(tally.seconds.values()),
        "phases": {
            name: {"rounds": rounds, "simulated_seconds": tally.seconds.get(name, 0.0)}
            for name, rounds in tally.rounds.items()
        },
        "ledger_head": channel.ledger.head,
    }
