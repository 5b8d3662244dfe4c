"""Running a study's protocol to the end, through checkpoints and the loss of a site."""

from collections.abc import Callable
from dataclasses import dataclass
from secrets import token_hex

from fedsim.errors import (
    FederationError,
    FedsimError,
    InputError,
    KeysLostError,
    SiteLostError,
    ThinSitesError,
    TooFewError,
)
from fedsim.kernel.coordinator.channel import Channel
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.network import Connection
from fedsim.kernel.coordinator.phases import Phases, Running, Setbacks
from fedsim.kernel.coordinator.spending import Spending
from fedsim.kernel.coordinator.transport import Transport
from fedsim.kernel.ledger import FileLedger, Ledger
from fedsim.kernel.privacy_terms import PrivacyTerms
from fedsim.kernel.seeds import Tokens, derive_seed
from fedsim.privacy.differential.noise import rho_within
from fedsim.privacy.secure import SecureCoordinator
from fedsim.protocols.findings import Findings
from fedsim.protocols.full.protocol import full_protocol
from fedsim.protocols.job import Job
from fedsim.protocols.oneshot.protocol import one_shot_protocol
from fedsim.protocols.plugin.protocol import (
    PluginFindings,
    plugin_protocol,
)
from fedsim.protocols.private.protocol import private_protocol
from fedsim.run.communication import Communication
from fedsim.run.warnings import NOT_SECURE, Warnings, list_risks, list_warnings
from fedsim.storage.atomic import write_atomically
from fedsim.study.advice import advice

_MOST_AGREEMENTS = 3  # of keys, in one run
_RUN = "run"
_PAPER_PRESET = (
    "The {} preset does without the disclosure rules that count events. So a model, a sum or a "
    "step in a curve may rest on one patient's event or censoring, and give that patient's values. "
    "The auto preset prevents that."
)
_SEEDED = "This is a simulation, whose noise follows from its seed. So it is not in fact private."


@dataclass(frozen=True, eq=False)
class Conclusion:
    """Everything that the coordinator hands back."""

    findings: Findings | PluginFindings
    lost: list[str]
    warnings: Warnings
    risks: list[str]
    communication: Communication
    spending: Spending


def open_federation(job: Job, transport: Transport, ledger: Ledger | None = None) -> Federation:
    study = job.study
    network = job.study.network
    if ledger is None:
        ledger = FileLedger(job.folder, study.privacy.keep_payloads) if job.folder else Ledger()
    seed = f"{study.analysis.seed if network.seed is None else network.seed}{job.dataset}"
    own_links = job.by_site(network.sites)

    def connect(site: str) -> Connection:
        return Connection(site, network.changed_by(own_links.get(site)), seed)

    channel = Channel(transport, ledger, study.federation.patience, connect, Tokens(job.run))
    layer = SecureCoordinator() if study.privacy.secure else None
    return Federation(channel, study.federation.max_rounds, layer, sends_code=job.run is None)


def conduct(job: Job, transport: Transport, ledger: Ledger | None = None) -> Running[Conclusion]:
    federation = open_federation(job, transport, ledger)
    phases = Phases(federation, job.folder)
    try:
        findings = yield from _run_to_the_end(phases, job)
    except InputError:  # after any other failure, the run may yet resume
        end_analysis(federation, job, phases.setbacks)
        raise
    end_analysis(federation, job, phases.setbacks)
    federation.channel.close()
    roles = findings.roles if isinstance(findings, Findings) else None
    return Conclusion(
        findings=findings,
        lost=list(phases.setbacks.lost),
        warnings=list_warnings(job, phases.setbacks.lost, findings.counts, roles, federation),
        risks=list_risks(job, federation.risks),
        communication=Communication.over(federation.channel),
        spending=federation.spending.with_those_of(federation.channel.ledger.earlier_releases),
    )


def _run_to_the_end(phases: Phases, job: Job) -> Running[Findings | PluginFindings]:
    """It starts again after each setback that the study can go on from."""
    keys_lost: list[KeysLostError] = []
    while True:
        announce_exposure(phases.federation, job, phases.setbacks)
        for cause in keys_lost:
            phases.federation.warn(f"The analysis began again with new keys. {cause}")
        try:
            return (yield from _protocol_of(job)(phases, job))
        except SiteLostError as error:
            _go_on_without_lost(error, phases, job)
        except KeysLostError as error:
            keys_lost.append(error)
            if len(keys_lost) == _MOST_AGREEMENTS:
                raise
        except InputError as error:
            if not _go_on_without_thin(error, phases.setbacks, job):
                raise _explained(error, phases, job) from None
        end_analysis(phases.federation, job, phases.setbacks)
        phases.start_again()


def end_analysis(federation: Federation, job: Job, setbacks: Setbacks) -> None:
    """A simulated site keeps no keys, so it need not be told."""
    if not job.simulated:
        federation.end(site for site in job.sites if site not in setbacks.lost)


def _protocol_of(job: Job) -> Callable[[Phases, Job], Running[Findings | PluginFindings]]:
    if job.protocol:
        return plugin_protocol
    if job.study.privacy.epsilon is not None:
        return private_protocol
    return one_shot_protocol if job.study.federation.protocol == "oneshot" else full_protocol


def _go_on_without_lost(error: SiteLostError, phases: Phases, job: Job) -> None:
    if not set(job.targets) - {error.site, *phases.setbacks.lost} and error.site in job.targets:
        raise error
    if job.study.federation.on_site_loss == "fail":
        go_on = advice(job.study, "Or set {}.", 'federation.on_site_loss = "continue"')
        raise SiteLostError(f"{error}{go_on}", error.site) from None
    phases.setbacks.lost[error.site] = phases.federation.channel.phase


def _go_on_without_thin(error: InputError, setbacks: Setbacks, job: Job) -> bool:
    """Note what the next attempt must do without, and say whether there is anything.

    A site first gives up the subgroups, in case those were all that was too thin. A plug-in
    protocol chooses its own sites.
    """
    if not isinstance(error, ThinSitesError) or job.protocol:
        return False
    may_be_subgroup = error.in_any_part and bool(job.study.analysis.subgroups)
    for site, reason in error.reasons.items():
        if may_be_subgroup and site not in setbacks.without_subgroups:
            setbacks.without_subgroups[site] = reason
        elif site in job.only_in_target or site in setbacks.thin:
            return False
        else:
            setbacks.thin[site] = reason
    return True


def _explained(error: InputError, phases: Phases, job: Job) -> FedsimError:
    if lost := phases.setbacks.lost:
        return FederationError(f"Without {', '.join(lost)}, which was lost: {error}")
    if thin := phases.setbacks.thin:
        is_told = all(site in str(error) for site in thin)
        cause = f"The analysis began again without {', '.join(thin)}, which had too few patients."
        error = TooFewError(*error.problems) if is_told else TooFewError(f"{cause} {error}")
    error.doubts = list_warnings(job, {}, {}, None, phases.federation).serious
    return error


def announce_exposure(federation: Federation, job: Job, setbacks: Setbacks) -> None:
    """Say, before the first round, where the study leaves sites less protected than by default."""
    if terms := _privacy_terms(job, federation.channel.ledger):
        federation.make_private(terms, rho_within(terms.epsilon, terms.delta))
        if job.simulated:
            federation.warn(_SEEDED)
    elif not job.study.privacy.secure:
        federation.flag_risk(NOT_SECURE)
        federation.warn(NOT_SECURE)
    if job.study.analysis.preset != "auto" and not job.protocol and job.study.privacy.min_cell > 1:
        federation.flag_risk(_PAPER_PRESET.format(job.study.analysis.preset))
    if job.in_region_study:
        federation.announce_subsets("A region study leaves each site out in turn")
    if setbacks.lost:
        federation.announce_subsets("The analysis was redone after a site was lost")
    if setbacks.thin or setbacks.without_subgroups:
        federation.announce_subsets("The analysis was redone after a site had too few patients")
    if job.study.federation.participation < 1:
        federation.announce_subsets("Only some sites take part in each round")


def _privacy_terms(job: Job, ledger: Ledger) -> PrivacyTerms | None:
    """The run's name is kept in its folder, so that sites know it when it resumes."""
    privacy = job.study.privacy
    run = job.run or token_hex(16)
    if privacy.epsilon is None or privacy.delta is None:
        return None
    if job.folder is not None:
        if not (job.folder / _RUN).exists():
            write_atomically(job.folder / _RUN, run)
        run = (job.folder / _RUN).read_text("utf-8", "replace")
    seed = derive_seed(job.study.analysis.seed, "noise") if job.simulated else None
    earlier = Spending().with_those_of(ledger.earlier_releases).releases
    released = {site: len(own) for site, own in earlier.items()}
    return PrivacyTerms(privacy.epsilon, privacy.delta, run, seed, released)
