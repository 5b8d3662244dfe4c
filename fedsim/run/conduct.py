"""Running a study's protocol to the end, through checkpoints and the loss of a site."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from secrets import token_hex

from fedsim.errors import FederationError, InputError, KeysLostError, SiteLostError
from fedsim.kernel.coordinator.channel import Channel
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.network import Connection
from fedsim.kernel.coordinator.phases import Phases, Running
from fedsim.kernel.coordinator.spending import Spending
from fedsim.kernel.coordinator.transport import Transport
from fedsim.kernel.ledger import FileLedger, Ledger
from fedsim.kernel.privacy_terms import PrivacyTerms
from fedsim.kernel.seeds import derive_seed
from fedsim.privacy.differential.noise import rho_within
from fedsim.privacy.secure import SecureCoordinator
from fedsim.protocols.findings import Findings
from fedsim.protocols.full.protocol import full_protocol, full_schedule
from fedsim.protocols.handshake.agreement import agree
from fedsim.protocols.handshake.descriptions import RowCounts, describe
from fedsim.protocols.handshake.reading import publish_reading
from fedsim.protocols.job import Job
from fedsim.protocols.oneshot.protocol import one_shot_protocol, one_shot_schedule
from fedsim.protocols.plugin.protocol import (
    PluginFindings,
    count_patients,
    plugin_protocol,
    usable_sources,
)
from fedsim.protocols.private.census import read_headers
from fedsim.protocols.private.protocol import private_protocol
from fedsim.run.communication import Communication
from fedsim.run.warnings import NOT_SECURE, Warnings, list_risks, list_warnings
from fedsim.storage.atomic import write_atomically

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
    lost: list[str]
    warnings: Warnings
    risks: list[str]
    communication: Communication
    spending: Spending


@dataclass(frozen=True)
class Rehearsal:
    """What the handshake alone found."""

    problems: list[str]
    counts: Mapping[str, RowCounts]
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
    roles = findings.roles if isinstance(findings, Findings) else None
    return Conclusion(
        findings=findings,
        lost=list(phases.lost),
        warnings=list_warnings(job, phases.lost, findings.counts, roles, federation),
        risks=list_risks(federation.risks),
        communication=Communication.over(federation.channel),
        spending=federation.spending,
    )


def rehearse(job: Job, transport: Transport) -> Rehearsal:
    """Run the handshake, and keep what it found before any problem stopped it."""
    federation = open_federation(job, transport)
    problems: list[str] = []
    counts: Mapping[str, RowCounts] = {}
    roles = None
    try:
        _announce_exposure(federation, job, ())
        if job.study.privacy.epsilon is not None:
            read_headers(federation, job)
            federation.warn(_HEADERS_ONLY)
        elif job.protocol:
            counts = count_patients(federation, job, ())
            usable_sources(counts, job)
        else:
            reading = publish_reading(federation, job)
            counts = descriptions = describe(federation, job, job.sites)
            is_one_shot = job.study.federation.protocol == "oneshot"
            schedule = one_shot_schedule if is_one_shot else full_schedule
            roles = agree(federation, job, reading, descriptions, schedule).roles
    except InputError as error:
        problems = error.problems
    warnings = list_warnings(job, {}, counts, roles, federation)
    return Rehearsal(problems, counts, warnings)


def _run_to_the_end(phases: Phases, job: Job) -> Running[Findings | PluginFindings]:
    settings, agreements = job.study.federation, 1
    while True:
        _announce_exposure(phases.federation, job, phases.lost)
        try:
            if job.protocol:
                return (yield from plugin_protocol(phases, job))
            if job.study.privacy.epsilon is not None:
                return (yield from private_protocol(phases, job))
            if settings.protocol == "oneshot":
                return (yield from one_shot_protocol(phases, job))
            return (yield from full_protocol(phases, job))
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
        federation.make_private(terms, rho_within(terms.epsilon, terms.delta))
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
