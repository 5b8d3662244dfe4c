"""Telling the sites what to read, and how to bring it into the study's terms."""

from collections.abc import Mapping
from typing import TypeVar

from fedsim.intake.instructions import Mending, Reading
from fedsim.kernel.coordinator.federation import Federation
from fedsim.protocols.job import Job
from fedsim.study.event_names import doubt_about_site, doubt_about_study
from fedsim.study.schema import SiteSettings, Variables, listed
from fedsim.study.timeline import timeline_of
from fedsim.tables.labels import fold

T = TypeVar("T")


def publish_reading(federation: Federation, job: Job) -> Reading:
    """Also publishes the study's disclosure rules, and warns of what the names alone show."""
    variables = job.study.variables
    blocks = timeline_of(job.study).blocks
    categorical = set(map(fold, variables.categorical))
    reading = Reading(
        target=job.target,
        treatment=variables.treatment,
        treated=variables.treated,
        control=variables.control,
        event=variables.event,
        event_values=listed(variables.event_value),
        competing_values=listed(variables.competing_value),
        identifier=variables.id,
        time=tuple(variables.time_columns),
        blocks=tuple(block.names for block in blocks),
        measured_at=tuple(block.time for block in blocks),
        mediators=tuple(name for block in blocks if block.are_mediators for name in block.names),
        categorical=tuple(name for name in variables.features if fold(name) in categorical),
        landmark=job.study.entry,
        dataset=job.dataset,
        verbatim=job.study.analysis.preset == "textbook" or job.protocol is not None,
    )
    federation.publish(reading, lasting=True)
    for site in job.sites:
        mending = _mending(variables, job.study.data.of_site(site))
        federation.publish(mending, to=[site], lasting=True)
        own = mending.columns.get(variables.event, variables.event)
        doubt = doubt_about_site(site, variables.event, own, variables.event in mending.recode)
        if doubt and not doubt.refuses:
            federation.warn(doubt.text, site, serious=True)
    doubt = doubt_about_study(variables.event, reading.event_values)
    if doubt and not doubt.refuses:
        federation.warn(f"A 1 is taken as the event, but {doubt.text}.", serious=True)
    federation.publish(job.study.privacy.policy, lasting=True)
    return reading


def _mending(variables: Variables, own: SiteSettings) -> Mending:
    def by_column(table: Mapping[str, T]) -> dict[str, T]:
        return {str(variables.spelt(name)): value for name, value in table.items()}

    return Mending(
        columns=by_column(own.columns),
        missing=variables.missing_codes,
        recode=by_column(own.recode),
        multiply=by_column(own.multiply),
        date_format=own.date_format,
    )
