"""The contents of `result.json`. docs/results.md describes them."""

import platform
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from itertools import product
from typing import Any

import numpy as np

from estimators.estimand.effects import EFFECTS
from estimators.inference.block_covariance import BlockCovariance
from estimators.inference.population import SiteSample
from estimators.methods.catalogue import ESTIMATORS
from fedsim.kernel.messages import FEW
from fedsim.privacy.differential.accounts import spent_by_site
from fedsim.protocols.diagnostics import as_tables
from fedsim.protocols.findings import EventEstimates, Findings
from fedsim.protocols.handshake.descriptions import RowCounts
from fedsim.protocols.job import Job
from fedsim.protocols.plugin.protocol import PluginFindings, Quantity
from fedsim.results.document.effects import Plain, Presentation, describe_estimators
from fedsim.results.document.sensitivity import describe_sensitivity
from fedsim.results.document.subgroups import describe_subgroups
from fedsim.results.tables.baseline import baseline
from fedsim.run.conduct import Conclusion
from fedsim.study.schema import Study

RESULT_FORMAT = 2
"""Only a result that format 1 cannot hold, or that its readers would misread, needs it."""

_PACKAGES = ("fedsim-mediation", "numpy", "scipy", "pandas", "ray", "scikit-learn", "econml")
_VISIBLE_ADJUSTMENT = 1e-6


def build_document(job: Job, conclusion: Conclusion) -> Plain:
    findings = conclusion.findings
    found = _mediation(job, findings) if isinstance(findings, Findings) else _plugin(job, findings)
    warnings = conclusion.warnings
    return {
        "format": RESULT_FORMAT if _needs_format_2(job.study, findings) else 1,
        **found,
        "level": job.study.analysis.level,
        "lost_sites": conclusion.lost,
        "communication": conclusion.communication,
        "warnings": warnings.ranked + _curve_warnings(found),
        "serious_warnings": len(warnings.serious),
        "privacy": _privacy(job, conclusion),
        "patients": [patient_flow(site, each) for site, each in findings.counts.items()],
        "study": _resolved(job.study),
        "versions": {"python": platform.python_version()} | {p: _version(p) for p in _PACKAGES},
    }


def _privacy(job: Job, conclusion: Conclusion) -> Plain:
    settings = job.study.privacy
    entry = {"secure": settings.secure, "risks": conclusion.risks}
    if settings.delta is None:
        return entry
    budget = {"epsilon": settings.epsilon, "delta": settings.delta, "seeded": job.simulated}
    return entry | budget | {"spent": spent_by_site(conclusion.spending, settings.delta)}


def _needs_format_2(study: Study, findings: Findings | PluginFindings) -> bool:
    if study.privacy.epsilon or study.scale == "risk" or study.has_visits or study.variables.visits:
        return True
    estimates = findings.estimates.values() if isinstance(findings, Findings) else ()
    return any(isinstance(each.covariance, BlockCovariance) for each in estimates)


def _mediation(job: Job, findings: Findings) -> Plain:
    study, by_role = job.study, dict(reversed(findings.layout.suppliers.items()))
    times = [int(t) if t.is_integer() else t for t in map(float, study.followup.times)]
    shares = dict(zip(by_role, findings.layout.shares_by_role, strict=True))
    presentation = Presentation(
        effects=study.effects,
        roles=list(by_role),
        shares=list(shares.values()),
        sample=SiteSample(findings.layout.units_by_role),
        level=study.analysis.level,
        start=study.entry or 0.0,
        times=times if study.analysis.curves else [],
        stepwise=findings.events_on_grid,
        risk=study.scale == "risk",
        variances=findings.variances,
    )
    own, *competing = (_event(event, findings, presentation) for event in findings.events)
    units = [unit for units in findings.layout.suppliers.values() for unit in units]
    return {
        "target": job.target,
        **{f"{role}_sources": [unit.name for unit in units] for role, units in by_role.items()},
        "scale": study.scale,
        "horizon": times[-1],
        "start": presentation.start,
        "times": list(presentation.times),
        "roles": list(by_role),
        "source_weights": shares,
        "pools": {unit.name: list(unit.sites) for unit in units if unit.is_pool},
        "left_out": [
            {"site": each.site, "role": each.supplier, "reason": each.reason}
            for each in findings.roles.left_out
        ],
        **own,
        **({"competing": competing[0]} if competing else {}),
        "baseline": baseline(job, findings.counts),
        "notes": _notes(study, findings),
        "diagnostics": as_tables(findings.diagnostics),
    }


def _event(event: EventEstimates, findings: Findings, presentation: Presentation) -> Plain:
    estimators, layout = describe_estimators(event.estimates, presentation), findings.layout
    one_source = len({unit.sites for units in layout.units_by_role for unit in units}) == 1
    for entry, effect in product(estimators.values(), presentation.effects):
        values = entry["effects"][effect]
        if bound := event.sensitivity.get(effect):
            values["sensitivity"] = describe_sensitivity(bound, values, one_source)
        elif EFFECTS[effect].is_indirect:
            reason = findings.unbounded[effect]
            values |= {"sensitivity": None, "no_sensitivity": reason}
    subgroups = describe_subgroups(
        layout, event.subgroups, presentation.effects, presentation.level
    )
    return {"estimators": estimators, "subgroups": subgroups}


def _plugin(job: Job, findings: PluginFindings) -> Plain:
    return {
        "protocol": job.study.federation.protocol_name,
        "sources": findings.sources,
        "quantities": {name: plain_quantity(each) for name, each in findings.quantities.items()},
        "diagnostics": {},
    }


def plain_quantity(quantity: Quantity) -> Plain:
    """JSON has no NaN, so what is not finite becomes null."""
    arrays = {"estimate": np.array(quantity.estimate), "se": np.array(quantity.se)}
    return {key: np.ma.masked_invalid(values).tolist() for key, values in arrays.items()}


def patient_flow(site: str, description: RowCounts) -> Plain:
    """A site's counts. Where one is too small to show, the number read is a lower bound."""
    counts = [description.rows, *description.left_out.values()]

    def readable(count: int) -> int | str:
        return f"<{description.min_cell}" if count == FEW else count

    read = sum(max(count, 0) for count in counts)
    return {
        "site": site,
        "read": f">{read}" if FEW in counts else read,
        "left_out": {reason: readable(count) for reason, count in description.left_out.items()},
        "analysed": readable(description.rows),
        "min_cell": description.min_cell,
    }


def _curve_warnings(found: Plain) -> list[str]:
    kind, way = ("risk", "rising") if found.get("scale") == "risk" else ("survival", "falling")
    events, warnings = (found, found.get("competing", {})), []
    for name in found.get("estimators", ()):
        entries = (each["estimators"][name] for each in events if each)
        curves = (curve for entry in entries for curve in entry.get("curves", {}).values())
        if (moved := max((x["adjusted_by"] for x in curves), default=0.0)) > _VISIBLE_ADJUSTMENT:
            warnings.append(
                f"The {name} {kind} curves were moved by up to {moved:.2g} to keep them {way} "
                "and within [0, 1]. Effects use the values before this."
            )
    return warnings


def _notes(study: Study, findings: Findings) -> list[str]:
    notes, parametric = [], [name for name in findings.estimates if ESTIMATORS[name].parametric]
    if parametric:
        notes.append(
            f"Under every preset, {', '.join(parametric)} use parametric models, with a "
            f"{'conservative' if study.has_visits else 'sandwich'} variance. They are biased if "
            "those models are wrong."
        )
    if study.analysis.pooling != "none":
        notes.append(
            "Pooling assumes that the pooled sites share their outcome or mediator law, and their "
            "censoring and missingness."
        )
    units = (unit for units in findings.layout.suppliers.values() for unit in units)
    for name, sites in {unit.name: unit.sites for unit in units if unit.members}.items():
        notes.append(
            f"Sites {', '.join(sites)} serve as one, '{name}', since some or all are too small to "
            "serve alone. They share their models, and each keeps its own weight in the mean."
        )
    notes += _noise_notes(findings) if study.privacy.epsilon else _seed_note(study, findings)
    if logged := findings.logged:
        notes.append(f"Skewed columns enter the models by their logarithm: {', '.join(logged)}.")
    weights = as_tables(findings.diagnostics).get("weights", [])
    if truncated := [row for row in weights if row["truncated"]]:
        where = ", ".join(dict.fromkeys(row["site"] for row in truncated))
        share = max(row["truncated_share"] for row in truncated)
        notes.append(f"Extreme weights were truncated at {where}, for up to {share:.1%} of an arm.")
    return notes + _course_notes(study)


def _course_notes(study: Study) -> list[str]:
    """Whom the effects are about, and which paths count as direct."""
    notes, unit = [], f" {study.followup.unit}" if study.followup.unit else ""
    if study.entry is not None:
        notes.append(f"Effects hold among patients still followed after {study.entry:g}{unit}.")
    if study.has_visits:
        direct = [f"events up to {study.visits[0].time:g}{unit}"] * bool(study.visits[0].time)
        if confounders := [name for visit in study.visits for name in visit.confounders]:
            direct.append(
                f"every path that starts through {', '.join(confounders)}, even if it goes on "
                "through a mediator"
            )
        notes.append(
            "Effects run from time zero. Each mediator is drawn as among survivors with the same "
            f"history. The direct effect takes in {', and '.join(direct)}."
        )
    if study.has_competing_event:
        notes.append(
            "Each risk is a cumulative incidence, with the other event free to happen. So raising "
            "one risk can lower the other."
        )
    return notes


def _noise_notes(findings: Findings) -> list[str]:
    rows = as_tables(findings.diagnostics)["noise"]
    shares = ", ".join(f"{row['share_of_variance']:.0%} for {row['effect']}" for row in rows)
    return [
        f"Intervals include the privacy noise, whose share of the variance is {shares}.",
        "Every count has noise, and the usual checks of the data are not made. "
        "Weights are capped, and each patient's contribution is clipped.",
    ]


def _seed_note(study: Study, findings: Findings) -> list[str]:
    """Nothing, if the seed plays no part."""
    shares = []
    for joint, effect in product(findings.estimates.values(), study.effects):
        if (seed_se := joint.seed_se(effect)) is None:
            return [
                "The estimates depend on `analysis.seed`, through folds or learners. Set "
                "`analysis.repeats` to reduce that, and to measure it."
            ]
        shares.append(seed_se / max(joint.over_time(effect).se[-1], 1e-300))
    text = f"Another seed would move an estimate by up to about {max(shares):.2f} standard errors."
    return [text] if max(shares) else []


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
def _version(package: str) -> Any:
    try:
        return version(package)
    except PackageNotFoundError:
        return None
