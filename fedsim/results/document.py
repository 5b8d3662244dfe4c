"""The contents of `result.json`. docs/results.md describes them."""

import platform
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from estimators.recipe import PARAMETRIC
from fedsim.coordinator.conduct import Outcome
from fedsim.coordinator.run import Job, role
from fedsim.protocol.messages import FEW, Description
from fedsim.results.effects import Frame, Plain, describe_estimator
from fedsim.study.schema import Study

FORMAT = 1
_PACKAGES = ("fedsim-mediation", "numpy", "scipy", "pandas", "ray", "scikit-learn", "econml")
_VISIBLE_ADJUSTMENT = 1e-6


def build_document(job: Job, outcome: Outcome) -> Plain:
    study, chain = job.study, outcome.chain
    roles = [role(stage, study.stages) for stage in reversed(range(study.stages))]
    times = [int(t) if t.is_integer() else t for t in map(float, study.followup.times)]
    frame = Frame(
        effects=study.effects,
        roles=roles,
        shares=chain.shares[::-1],
        level=study.analysis.level,
        start=outcome.setup.start,
        times=times if study.analysis.curves else [],
        stepwise=outcome.events_on_grid,
    )
    estimators = {name: describe_estimator(name, t, frame) for name, t in outcome.estimates.items()}
    return {
        "format": FORMAT,
        "target": job.target,
        **{
            f"{name}_sources": list(units)
            for name, units in zip(roles, chain.stages[::-1], strict=True)
        },
        "horizon": times[-1],
        "start": frame.start,
        "times": list(frame.times),
        "level": frame.level,
        "roles": roles,
        "source_weights": dict(zip(roles, map(list, frame.shares), strict=True)),
        "pools": {u: list(sites) for u, sites in outcome.plan.members.items() if len(sites) > 1},
        "left_out": [
            {"site": site, "role": role(stage, study.stages), "reason": reason}
            for (site, stage), reason in outcome.findings.left_out.items()
        ],
        "lost_sites": list(outcome.findings.lost),
        "estimators": estimators,
        "communication": outcome.communication,
        "warnings": outcome.warnings + _curve_warnings(estimators),
        "notes": _notes(job, outcome),
        "patients": [patient_flow(s, d) for s, d in outcome.findings.descriptions.items()],
        "diagnostics": {name: list(rows) for name, rows in outcome.findings.diagnostics.items()},
        "study": _resolved(study),
        "versions": {"python": platform.python_version()} | {p: _version(p) for p in _PACKAGES},
    }


def patient_flow(site: str, description: Description) -> Plain:
    """A site's counts. Where one is too small to show, the number read is a lower bound."""
    counts = [description.rows, *description.left_out.values()]

    def shown(count: int) -> int | str:
        return f"<{description.min_cell}" if count == FEW else count

    read = sum(max(count, 0) for count in counts)
    return {
        "site": site,
        "read": f">{read}" if FEW in counts else read,
        "left_out": {reason: shown(count) for reason, count in description.left_out.items()},
        "analysed": shown(description.rows),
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


def _notes(job: Job, outcome: Outcome) -> list[str]:
    notes, parametric = [], [name for name in outcome.estimates if name in PARAMETRIC]
    if parametric:
        notes.append(
            f"Under every preset, {', '.join(parametric)} use parametric models, with a sandwich "
            "variance. They are biased if those models are wrong."
        )
    if any(job.study.pooled):
        notes.append(
            "Pooling assumes that the pooled sites share their outcome or mediator law, and their "
            "censoring and missingness."
        )
    if job.study.followup.landmark is not None:
        notes.append(
            f"Effects hold among patients still followed after {job.study.followup.landmark:g}."
        )
    return notes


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
