"""A protocol's first rounds, in which nothing is fitted, as `check` and region studies run them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from fedsim.errors import InputError, ThinSitesError
from fedsim.intake.instructions import Reading
from fedsim.kernel.coordinator.budget import Budget
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.phases import Setbacks
from fedsim.kernel.coordinator.transport import Transport
from fedsim.kernel.ledger import Ledger
from fedsim.protocols.full.protocol import full_schedule
from fedsim.protocols.full.trial.phase import try_models
from fedsim.protocols.full.workload import notice_of_length
from fedsim.protocols.handshake.agreement import agree
from fedsim.protocols.handshake.descriptions import Description, RowCounts, describe
from fedsim.protocols.handshake.readiness import after_setbacks
from fedsim.protocols.handshake.reading import publish_reading
from fedsim.protocols.handshake.small_cells import outcome_counts
from fedsim.protocols.handshake.sources.roles import Roles, assign_roles
from fedsim.protocols.job import Job
from fedsim.protocols.oneshot.protocol import one_shot_schedule
from fedsim.protocols.plugin.protocol import count_patients, usable_sources
from fedsim.protocols.private.census import read_headers
from fedsim.run.conduct import announce_exposure, end_analysis, open_federation
from fedsim.run.warnings import Warnings, list_warnings

_HEADERS_ONLY = (
    "With `privacy.epsilon` only the headers are checked, which spends nothing. Have each site "
    "check its own rows, without that key."
)


@dataclass(frozen=True)
class Rehearsal:
    """What those rounds found."""

    problems: list[str]
    counts: Mapping[str, RowCounts]
    warnings: Warnings


def rehearse(job: Job, transport: Transport) -> Rehearsal:
    """It keeps what was found before any problem stopped it."""
    federation = open_federation(job, transport)
    problems: list[str] = []
    counts: Mapping[str, RowCounts] = {}
    roles = None
    try:
        announce_exposure(federation, job, Setbacks())
        if job.study.privacy.epsilon is not None:
            read_headers(federation, job)
            federation.warn(_HEADERS_ONLY)
        elif job.protocol:
            counts = count_patients(federation, job, ())
            usable_sources(counts, job)
        else:
            reading = publish_reading(federation, job)
            counts = descriptions = describe(federation, job, job.sites)
            if job.sources:  # a target's own checks have none
                roles = _final_roles(federation, job, reading, descriptions)
    except InputError as error:
        problems = error.problems
    end_analysis(federation, job, Setbacks())
    return Rehearsal(problems, counts, list_warnings(job, {}, counts, roles, federation))


def find_blocs(job: Job, transport: Transport, ledger: Ledger) -> list[list[str]]:
    """Ask the sources for their counts, and return the groups that hide one another's small cells.
    Analyses of the same rows may differ only by whole groups."""
    federation = open_federation(job, transport, ledger)
    try:
        announce_exposure(federation, job, Setbacks())
        publish_reading(federation, job)
        able, known = outcome_counts(job, describe(federation, job, job.sources))
    finally:
        end_analysis(federation, job, Setbacks())
        federation.channel.close()
    return known.blocs(list(able))


def _final_roles(
    federation: Federation, job: Job, reading: Reading, descriptions: dict[str, Description]
) -> Roles:
    """These rounds are no part of a run's budget, and release no sum."""
    is_one_shot = job.study.federation.protocol == "oneshot"
    schedule = one_shot_schedule if is_one_shot else full_schedule
    setbacks = Setbacks()
    agreement = agree(federation, job, reading, descriptions, schedule, setbacks, summing={})
    if not is_one_shot and (notice := notice_of_length(agreement, job.study.analysis.curves)):
        federation.warn(notice)
    federation.budget = Budget(None)
    while True:
        try:
            return try_models(federation, agreement, job.study)
        except ThinSitesError as error:
            setbacks.thin |= error.reasons
        readiness = after_setbacks(agreement.readiness, setbacks, setbacks.leaving_partners())
        roles = assign_roles(
            job,
            agreement.setup,
            descriptions,
            readiness,
            agreement.common.outcomes,
            federation.warn,
        )
        agreement = replace(agreement, readiness=readiness, roles=roles)
