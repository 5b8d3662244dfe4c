"""The contents of `result.json`. docs/results.md describes them."""

import platform
from importlib.metadata import PackageNotFoundError, version
from itertools import product
from typing import Any

import numpy as np

from estimators.inference.block_covariance import BlockCovariance
from estimators.methods.catalogue import ESTIMATORS
from fedsim.kernel.messages import FEW
from fedsim.mediation.conduct import Conclusion
from fedsim.mediation.diagnostics import as_tables
from fedsim.mediation.job import Job
from fedsim.mediation.phases.descriptions import Description
from fedsim.mediation.plugin_protocol import PluginFindings, Quantity
from fedsim.mediation.protocols import Findings
from fedsim.results.baseline import baseline
from fedsim.results.effects import Plain, Presentation, describe_estimators
from fedsim.study.schema import Study

RESULT_FORMAT = 2
"""Only a result whose covariance is kept in blocks needs it. Any other is written as format 1."""

_PACKAGES = ("fedsim-mediation", "numpy", "scipy", "pandas", "ray", "scikit-learn", "econml")
_VISIBLE_ADJUSTMENT = 1e-6


def build_document(job: Job, conclusion: Conclusion) -> Plain:
    findings = conclusion.findings
    found = _mediation(job, findings) if isinstance(findings, Findings) else _plugin(job, findings)
    warnings = conclusion.warnings
    return {
        "format": RESULT_FORMAT if _has_blocks(findings) else 1,
        **found,
        "level": job.study.analysis.level,
        "lost_sites": conclusion.lost,
        "communication": conclusion.communication,
        "warnings": warnings.ranked + _curve_warnings(found.get("estimators", {})),
        "serious_warnings": len(warnings.serious),
        "privacy": {"secure": job.study.privacy.secure, "risks": conclusion.risks},
        "patients": [patient_flow(site, each) for site, each in conclusion.descriptions.items()],
        "study": _resolved(job.study),
        "versions": {"python": platform.python_version()} | {p: _version(p) for p in _PACKAGES},
    }


def _has_blocks(findings: Findings | PluginFindings) -> bool:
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
        level=study.analysis.level,
        start=findings.agreement.setup.start,
        times=times if study.analysis.curves else [],
        stepwise=findings.events_on_grid,
    )
    units = [unit for units in findings.layout.suppliers.values() for unit in units]
    return {
        "target": job.target,
        **{f"{role}_sources": [unit.name for unit in units] for role, units in by_role.items()},
        "horizon": times[-1],
        "start": presentation.start,
        "times": list(presentation.times),
        "roles": list(by_role),
        "source_weights": shares,
        "pools": {unit.name: list(unit.sites) for unit in units if unit.is_pool},
        "left_out": [
            {"site": each.site, "role": each.supplier, "reason": each.reason}
            for each in findings.agreement.roles.left_out
        ],
        "estimators": describe_estimators(findings.estimates, presentation),
        "baseline": baseline(job, findings.agreement.descriptions),
        "notes": _notes(study, findings),
        "diagnostics": as_tables(findings.diagnostics),
    }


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


def patient_flow(site: str, description: Description) -> Plain:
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


def _curve_warnings(estimators: dict[str, Plain]) -> list[str]:
    found = []
    for name, entry in estimators.items():
        moved = max(
            (curve["adjusted_by"] for curve in entry.get("curves", {}).values()), default=0.0
        )
        if moved > _VISIBLE_ADJUSTMENT:
            found.append(
                f"The {name} survival curves were moved by up to {moved:.2g} to keep them falling "
                "and within [0, 1]. Effects use the values before this."
            )
    return found


def _notes(study: Study, findings: Findings) -> list[str]:
    notes, parametric = [], [name for name in findings.estimates if ESTIMATORS[name].parametric]
    if parametric:
        notes.append(
            f"Under every preset, {', '.join(parametric)} use parametric models, with a sandwich "
            "variance. They are biased if those models are wrong."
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
    notes += _seed_note(study, findings)
    if logged := [coding.name for coding in findings.agreement.setup.codings if coding.logged]:
        notes.append(f"Skewed columns enter the models by their logarithm: {', '.join(logged)}.")
    weights = as_tables(findings.diagnostics).get("weights", [])
    if truncated := [row for row in weights if row["truncated"]]:
        where = ", ".join(dict.fromkeys(row["site"] for row in truncated))
        share = max(row["truncated_share"] for row in truncated)
        notes.append(f"Extreme weights were truncated at {where}, for up to {share:.1%} of an arm.")
    if study.followup.landmark is not None:
        notes.append(
            f"Effects hold among patients still followed after {study.followup.landmark:g}"
            f"{' ' + study.followup.unit if study.followup.unit else ''}."
        )
    return notes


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


def _version(package: str) -> Any:
    try:
        return version(package)
    except PackageNotFoundError:
        return None
