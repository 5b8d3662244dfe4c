"""Telling the sites what to read, and how to bring it into the study's terms."""

from collections.abc import Iterator

from fedsim.intake.instructions import Derivation, FollowUpPlan, FurtherTable, Mending, Reading
from fedsim.kernel.coordinator.federation import Federation
from fedsim.protocols.job import Job
from fedsim.study.columns import Spellings, builds_on_another, derivations_of
from fedsim.study.data import FileSettings, TableSettings
from fedsim.study.event_names import doubt_about_site, doubt_about_study
from fedsim.study.fields import listed
from fedsim.study.schema import Study
from fedsim.study.timeline import timeline_of
from fedsim.tables.labels import fold


def publish_reading(federation: Federation, job: Job) -> Reading:
    """Also publishes the study's disclosure rules, and warns of what the names alone show."""
    variables = job.study.variables
    reading = reading_of(job)
    federation.publish(reading, lasting=True)
    for site in job.sites:
        mending = mending_of(job.study, site)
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


def reading_of(job: Job) -> Reading:
    variables = job.study.variables
    blocks = timeline_of(job.study).blocks
    categorical = set(map(fold, variables.categorical))
    spelt = Spellings(job.study)
    data = job.study.data
    return Reading(
        targets=job.targets,
        only_in_target=job.only_in_target,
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
        # A plug-in protocol ignores the preset, and a private study can have none but `auto`.
        paper_preset=job.study.analysis.preset != "auto" and job.protocol is None,
        sampling_weight=variables.sampling_weight,
        row_time=data.row_time and spelt(data.row_time),
        tables={name: _further(x, str(variables.id), spelt) for name, x in data.tables.items()},
        derived=dict(_derivations(job.study, spelt)),
        is_one_cohort=job.is_one_cohort,
        has_listed_visits=bool(variables.visits),
    )


def plan_of(study: Study) -> FollowUpPlan:
    """Return how a study's follow-up is cut into stages and intervals."""
    timeline = timeline_of(study)
    return FollowUpPlan(timeline.chain, study.entry or 0.0, timeline.grid, timeline.horizons[-1])


def mending_of(study: Study, site: str) -> Mending:
    own = study.data.of_site(site)
    spelt = Spellings(study)
    return Mending(
        columns=spelt.of_keys(own.columns),
        missing=spelt.missing_codes(),
        recode=spelt.of_keys(own.recode),
        multiply=spelt.of_keys(own.multiply),
        date_format=own.date_format,
        where=_where(own, spelt),
        is_unweighted=own.unweighted,
    )


def _where(settings: FileSettings, spelt: Spellings) -> dict[str, tuple[str, ...]]:
    return {spelt(name): listed(values) for name, values in (settings.where or {}).items()}


def _further(table: TableSettings, identifier: str, spelt: Spellings) -> FurtherTable:
    return FurtherTable(
        identifier=spelt(table.id or identifier),
        where=_where(table, spelt),
        row_time=table.row_time and spelt(table.row_time),
        date_format=table.date_format,
    )


def _derivations(study: Study, spelt: Spellings) -> Iterator[tuple[str, Derivation]]:
    for name, derived in derivations_of(study).items():
        how = Derivation(
            column=spelt(derived.column),
            builds_on=builds_on_another(study, name),
            table=derived.table,
            window=derived.window,
            pick=derived.pick,
            by=derived.by,
            cuts=tuple(derived.cuts or ()),
        )
        yield spelt(name), how
