"""A result's contents, from what the coordinator handed back."""

import platform
from dataclasses import asdict
from functools import cache, partial
from importlib.metadata import PackageNotFoundError, version
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from estimators.estimand.effects import COMPETING, EFFECTS, LATER_MEDIATOR, MEDIATOR, OUTCOME
from estimators.estimand.layout import Layout
from estimators.inference.block_covariance import BlockCovariance
from estimators.inference.curves import area_weights
from estimators.inference.population import SiteSample
from estimators.methods.catalogue import ESTIMATORS
from fedsim.formatting import listing
from fedsim.privacy.differential.accounts import spent_by_site
from fedsim.protocols.diagnostics import as_tables
from fedsim.protocols.findings import EventEstimates, Findings
from fedsim.protocols.job import Job
from fedsim.protocols.plugin.protocol import PluginFindings
from fedsim.results import wording
from fedsim.results.contents.base import Plain
from fedsim.results.contents.effect import JointTest
from fedsim.results.contents.event import EventEntry
from fedsim.results.contents.whole import (
    LeftOutOfRole,
    MediationContents,
    PluginContents,
    PrivacyEntry,
    QuantityEntry,
    RunContents,
)
from fedsim.results.document.crude import describe_crude
from fedsim.results.document.effects import Presentation, describe_estimators
from fedsim.results.document.models import describe_models
from fedsim.results.document.notes import notes_on
from fedsim.results.document.patients import baseline, patient_flow
from fedsim.results.document.sensitivity import describe_sensitivity
from fedsim.results.document.subgroups import describe_subgroups
from fedsim.results.text.chosen_terms import hanging_on_terms
from fedsim.run.conduct import Conclusion
from fedsim.study.schema import Study
from fedsim.study.timeline import has_restricted_mean, reported_times

RESULT_FORMAT = 4
"""A result has the earliest format that holds it, and whose readers would not misread it."""

_PACKAGES = ("fedsim-mediation", "numpy", "scipy", "pandas", "ray", "scikit-learn", "econml")
_VISIBLE_ADJUSTMENT = 1e-6  # far above rounding error, and far below any figure that is shown


def build_contents(job: Job, conclusion: Conclusion) -> MediationContents | PluginContents:
    findings = conclusion.findings
    run = RunContents(
        format=_format(job, findings),
        diagnostics=as_tables(findings.diagnostics) if isinstance(findings, Findings) else {},
        level=job.study.analysis.level,
        lost_sites=conclusion.lost,
        communication=conclusion.communication,
        warnings=conclusion.warnings.ranked,
        serious_warnings=len(conclusion.warnings.serious),
        privacy=_privacy(job, conclusion),
        patients=[patient_flow(site, each) for site, each in findings.counts.items()],
        study=_resolved(job.study),
        versions={"python": platform.python_version()} | {x: _version(x) for x in _PACKAGES},
    )
    if isinstance(findings, PluginFindings):
        return _plugin(job, findings, run)
    contents = _mediation(job, findings, run)
    contents.notes = notes_on(job, findings, partial(wording.moment, contents))
    contents.warnings += filter(None, [hanging_on_terms(contents), _curve_warning(contents)])
    return contents


def _privacy(job: Job, conclusion: Conclusion) -> PrivacyEntry:
    settings = job.study.privacy
    entry = PrivacyEntry(secure=settings.secure, risks=conclusion.risks)
    if settings.epsilon is not None and settings.delta is not None:
        entry.epsilon = settings.epsilon
        entry.delta = settings.delta
        entry.seeded = job.simulated
        entry.spent = spent_by_site(conclusion.spending, settings.delta)
    return entry


def _format(job: Job, findings: Findings | PluginFindings) -> int:
    layout = findings.layout if isinstance(findings, Findings) else None
    if layout and job.study.analysis.curves and not has_restricted_mean(job.study, layout):
        return 4
    if job.study.analysis.by_mediator or _has_wider_target(job):
        return 3
    return 2 if _needs_format_2(job.study, findings) else 1


def _has_wider_target(job: Job) -> bool:
    """Whether it is more than one site that is no source."""
    return len(job.targets) > 1 or job.targets != job.only_in_target


def _target_name(job: Job, layout: Layout) -> str:
    if job.is_one_cohort:
        return "the cohort"
    if not job.study.data.targets:
        return "all sites together"
    return listing(layout.targets)


def _needs_format_2(study: Study, findings: Findings | PluginFindings) -> bool:
    if study.privacy.epsilon or study.scale == "risk" or study.has_visits or study.variables.visits:
        return True
    estimates = findings.estimates.values() if isinstance(findings, Findings) else ()
    return any(isinstance(each.covariance, BlockCovariance) for each in estimates)


def _mediation(job: Job, findings: Findings, run: RunContents) -> MediationContents:
    study = job.study
    layout = findings.layout
    sources = {role: [x.name for x in units] for role, units in reversed(layout.suppliers.items())}
    times = [int(t) if t.is_integer() else t for t in map(float, reported_times(study, layout))]
    start = study.entry or 0.0
    area = area_weights(start, study.followup.times, findings.events_on_grid)
    presentation = Presentation(
        effects=study.effects,
        parts=study.parts,
        roles=list(sources),
        shares=layout.shares_by_role,
        sample=SiteSample(layout.units_by_role),
        level=study.analysis.level,
        times=times if study.analysis.curves else [],
        area=area if has_restricted_mean(study, layout) else None,
        risk=study.scale == "risk",
        variances=findings.variances,
    )
    own, *competing = (_event(event, findings, presentation) for event in findings.events)
    units = [unit for units in layout.suppliers.values() for unit in units]
    contents = MediationContents(
        **dict(run),
        **dict(own),
        target=_target_name(job, layout),
        outcome_sources=sources[OUTCOME],
        mediator_sources=sources[MEDIATOR],
        scale=study.scale,
        horizon=times[-1],
        start=start,
        times=list(presentation.times),
        roles=list(sources),
        source_weights=dict(zip(sources, layout.shares_by_role, strict=True)),
        pools={unit.name: list(unit.sites) for unit in units if unit.is_pool},
        left_out=[
            LeftOutOfRole(site=each.site, role=each.supplier, reason=each.reason)
            for each in findings.roles.left_out
        ],
        baseline=baseline(job, findings.counts),
        notes=[],
    )
    if layout.has_missed:
        contents.blanks_by_outcome = True
    if _has_wider_target(job):
        contents.target_sites = list(layout.targets)
        contents.is_one_cohort = job.is_one_cohort
    if LATER_MEDIATOR in sources:
        contents.later_mediator_sources = sources[LATER_MEDIATOR]
    if competing:
        (contents.competing,) = competing
    return contents


def _event(event: EventEstimates, findings: Findings, presentation: Presentation) -> EventEntry:
    layout = findings.layout
    estimators = describe_estimators(event.estimates, presentation)
    for name, described in estimators.items():
        if models := describe_models(findings.specs, name):
            described.models = models
    one_source = len({unit.sites for units in layout.units_by_role for unit in units}) == 1
    for name, effect in product(estimators, presentation.effects):
        values = estimators[name].effects[effect]
        if effect in findings.paths:
            values.joint_test = JointTest(**asdict(findings.paths[effect]))
        if effect in event.main_effects_alone and not ESTIMATORS[name].parametric:
            values.without_chosen_terms = values.estimate + event.main_effects_alone[effect]
        if bound := event.sensitivity.get(effect):
            values.sensitivity = describe_sensitivity(bound, values, one_source)
        elif EFFECTS[effect].is_indirect:
            values.sensitivity = None
            values.no_sensitivity = findings.unbounded[effect]
    effects = {effect: effect for effect in presentation.effects}
    effects |= {f"{part.effect}:{part.mediator}": part.name for part in presentation.parts}
    subgroups = describe_subgroups(layout, event.subgroups, effects, presentation.level)
    entry = EventEntry(estimators=estimators, subgroups=subgroups)
    if findings.crude:
        kind = int(event.prefix == COMPETING)
        entry.crude = describe_crude(findings.crude, kind, presentation.risk, presentation.level)
    return entry


def _plugin(job: Job, findings: PluginFindings, run: RunContents) -> PluginContents:
    def with_nulls(values: ArrayLike | None) -> Any:
        return np.ma.masked_invalid(np.array(values)).tolist()

    return PluginContents(
        **dict(run),
        protocol=job.study.federation.protocol_name,
        sources=findings.sources,
        quantities={
            name: QuantityEntry(estimate=with_nulls(each.estimate), se=with_nulls(each.se))
            for name, each in findings.quantities.items()
        },
    )


def _curve_warning(contents: MediationContents) -> str | None:
    events = [contents, contents.competing] if contents.competing else [contents]
    entries = (entry for event in events for entry in event.estimators.values())
    moved = max((x.adjusted_by for entry in entries for x in entry.curves.values()), default=0.0)
    if moved <= _VISIBLE_ADJUSTMENT:
        return None
    way = "rising" if contents.scale == "risk" else "falling"
    return (
        f"The {contents.scale} curves were moved by up to {100 * moved:.2g} percentage points, to "
        f"keep them {way} and between 0 and 100%. Effects use the values before this."
    )


def _resolved(study: Study) -> Plain:
    """Every setting. A site's own link keeps only what it changes, as in the file."""
    settings = study.model_dump(mode="json", exclude_none=True)
    links = study.network.sites.items()
    settings["network"]["sites"] = {
        site: link.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        for site, link in links
    }
    return settings


@cache
def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None
