"""Running a study's protocol to the end, through checkpoints and the loss of a site."""

from collections.abc import Collection
from dataclasses import dataclass
from secrets import token_hex
from typing import Any

from fedsim.errors import FederationError, InputError, KeysLostError, SiteLostError
from fedsim.kernel.channel import Channel
from fedsim.kernel.differential.spending import Spending
from fedsim.kernel.differential.terms import PrivacyTerms
from fedsim.kernel.federation import Federation
from fedsim.kernel.ledger import FileLedger, Ledger
from fedsim.kernel.network import Connection
from fedsim.kernel.phases import Phases, Running
from fedsim.kernel.transports.base import Transport
from fedsim.mediation.job import Job
from fedsim.mediation.phases.descriptions import Description, describe
from fedsim.mediation.phases.handshake import agree
from fedsim.mediation.phases.private_census import read_headers
from fedsim.mediation.phases.reading import publish_reading
from fedsim.mediation.plugin_protocol import (
    PluginFindings,
    count_patients,
    plugin_protocol,
    usable_sources,
)
from fedsim.mediation.protocols import PROTOCOLS, Findings, private_protocol, schedule
from fedsim.mediation.warnings import NOT_SECURE, Warnings, list_risks, list_warnings
from fedsim.privacy.secure import SecureCoordinator
from fedsim.seeds import derive_seed
from fedsim.storage import write_atomically

_MOST_AGREEMENTS = 3  # of keys, in one run
_RUN = "run"
_SEEDED = "This is a simulation, whose noise follows from its seed. So it is not in fact private."
_HEADERS_ONLY = (
    "With `privacy.epsilon` only the headers are checked, which spends nothing. Have each site "
    "check its own rows, without that key."
)


@dataclass(frozen=True, eq=False)
class Conclusion:
    """Everything that the coordinator hands back."""

    findings: Findings | PluginFindings
    descriptions: dict[str, Description]
    lost: list[str]
    warnings: Warnings
    risks: list[str]
    communication: dict[str, Any]
    spending: Spending


@dataclass(frozen=True)
class Rehearsal:
    """What the handshake alone found."""

    problems: list[str]
    descriptions: dict[str, Description]
    warnings: Warnings


def open_federation(job: Job, transport: Transport, ledger: Ledger | None = None) -> Federation:
    study, network = job.study, job.study.network
    if ledger is None:
        ledger = FileLedger(job.folder, study.privacy.keep_payloads) if job.folder else Ledger()
    seed = f"{study.analysis.seed if network.seed is None else network.seed}{job.dataset}"
    own_links = job.by_site(network.sites)

    def connect(site: str) -> Connection:
        return Connection(site, network.changed_by(own_links.get(site)), seed)

    channel = Channel(transport, ledger, study.federation.patience, connect)
    layer = SecureCoordinator() if study.privacy.secure else None
    return Federation(channel, study.federation.max_rounds, layer)


def conduct(job: Job, transport: Transport, ledger: Ledger | None = None) -> Running[Conclusion]:
    federation = open_federation(job, transport, ledger)
    phases = Phases(federation, job.folder)
    findings = yield from _run_to_the_end(phases, job)
    federation.channel.close()
    if isinstance(findings, Findings):
        descriptions, roles = findings.agreement.descriptions, findings.agreement.roles
    else:
        descriptions, roles = findings.descriptions, None
    warnings = list_warnings(job, phases.lost, descriptions, roles, federation)
    communication = _communication(federation.channel)
    risks = list_risks(federation.risks)
    return Conclusion(
        findings,
        descriptions,
        list(phases.lost),
        warnings,
        risks,
        communication,
        federation.spending,
    )


def rehearse(job: Job, transport: Transport) -> Rehearsal:
    """Run the handshake, and keep what it found before any problem stopped it."""
    federation = open_federation(job, transport)
    problems, descriptions, roles = [], {}, None
    try:
        _announce_exposure(federation, job, ())
        if job.study.privacy.epsilon is not None:
            read_headers(federation, job)
            federation.warn(_HEADERS_ONLY)
        elif job.protocol:
            descriptions = count_patients(federation, job, ())
            usable_sources(descriptions, job)
        else:
            reading = publish_reading(federation, job)
            descriptions = describe(federation, job, job.sites)
            roles = agree(federation, job, reading, descriptions, schedule).roles
    except InputError as error:
        problems = error.problems
    warnings = list_warnings(job, {}, descriptions, roles, federation)
    return Rehearsal(problems, descriptions, warnings)


def _run_to_the_end(phases: Phases, job: Job) -> Running[Findings | PluginFindings]:
    settings, agreements = job.study.federation, 1
    while True:
        _announce_exposure(phases.federation, job, phases.lost)
        try:
            if job.protocol:
                return (yield from plugin_protocol(phases, job))
            if job.study.privacy.epsilon is not None:
                return (yield from private_protocol(phases, job))
            return (yield from PROTOCOLS[settings.protocol_name](phases, job))
        except SiteLostError as error:
            if settings.on_site_loss == "fail" or error.site == job.target:
                raise
            phases.start_again(without=error.site)
        except KeysLostError:
            if agreements == _MOST_AGREEMENTS:
                raise
            agreements += 1
            phases.start_again()
        except InputError as error:
            if not phases.lost:
                doubts = list_warnings(job, {}, {}, None, phases.federation).serious
                raise InputError(*error.problems, *doubts) from None
            lost = ", ".join(phases.lost)
            raise FederationError(f"Without {lost}, which was lost: {error}") from None


def _announce_exposure(federation: Federation, job: Job, lost: Collection[str]) -> None:
    """Say, before the first round, where the study leaves sites less protected than by default."""
    if terms := _privacy_terms(job):
        federation.make_private(terms)
        if job.simulated:
            federation.warn(_SEEDED)
    elif not job.study.privacy.secure:
        federation.flag_risk(NOT_SECURE)
        federation.warn(NOT_SECURE)
    if job.in_region_study:
        federation.announce_subsets("A region study leaves each site out in turn")
    if lost:
        federation.announce_subsets("The analysis was redone after a site was lost")
    if job.study.federation.participation < 1:
        federation.announce_subsets("Only some sites take part in each round")


def _privacy_terms(job: Job) -> PrivacyTerms | None:
    """The run's name is kept in its folder, so that sites know it when it resumes."""
    privacy, run = job.study.privacy, token_hex(16)
    if privacy.epsilon is None or privacy.delta is None:
        return None
    if job.folder is not None:
        if not (job.folder / _RUN).exists():
            write_atomically(job.folder / _RUN, run)
        run = (job.folder / _RUN).read_text(errors="replace")
    seed = derive_seed(job.study.analysis.seed, "noise") if job.simulated else None
    return PrivacyTerms(privacy.epsilon, privacy.delta, run, seed)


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
