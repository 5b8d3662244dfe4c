"""The notes of a result: what its reader should know of the methods that were run."""

from collections.abc import Callable
from itertools import product

from estimators.estimand.effects import ARM_NAMES
from estimators.estimand.layout import Layout
from estimators.methods.catalogue import ESTIMATORS
from fedsim.formatting import listing
from fedsim.protocols.diagnostics import as_tables
from fedsim.protocols.findings import Findings
from fedsim.protocols.job import Job
from fedsim.study.schema import Study
from fedsim.study.timeline import has_restricted_mean, reported_times

Moment = Callable[[float], str]
"""Puts a time into words."""


def notes_on(job: Job, findings: Findings, moment: Moment) -> list[str]:
    study = job.study
    notes = []
    parametric = [name for name in findings.estimates if ESTIMATORS[name].parametric]
    if parametric:
        notes.append(
            f"Under every preset, {', '.join(parametric)} use parametric models, with a "
            f"{'conservative' if study.has_visits else 'sandwich'} variance. They are biased if "
            "those models are wrong."
        )
    if study.analysis.pooling != "none" and not job.is_one_cohort:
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
        notes.append(
            f"Skewed columns enter the models by a shifted logarithm: {', '.join(logged)}."
        )
    times = reported_times(study, findings.layout)
    if study.analysis.curves and len(times) < len(study.followup.times):
        area = "The restricted mean still uses every point."
        if not has_restricted_mean(study, findings.layout):
            area = "There is no restricted mean, from which those points could be worked out."
        notes.append(
            f"Curves are given only at {listing([moment(time) for time in times])}, since too few "
            f"events lie between the grid's other points to hide a single patient. {area}"
        )
    notes += _small_cell_notes(findings.layout)
    weights = as_tables(findings.diagnostics).get("weights", [])
    if truncated := [row for row in weights if row["truncated"]]:
        names = ", ".join(dict.fromkeys(row["site"] for row in truncated))
        where = "" if job.is_one_cohort else f" at {names}"
        share = max(row["truncated_share"] for row in truncated)
        notes.append(f"Extreme weights were truncated{where}, for up to {share:.1%} of an arm.")
    return notes + _weight_notes(study, findings) + _course_notes(study, moment)


def _small_cell_notes(layout: Layout) -> list[str]:
    """Say where a few events count without their covariates."""
    first_visit = layout.chain.mediator_stages[0]
    notes = []
    if early := sorted({arm for _, stage, arm in layout.mean_weights if stage < first_visit}):
        arms = listing([ARM_NAMES[arm] for arm in early])
        notes.append(
            f"Only a few of the {arms} have an event before the first visit, so that early risk "
            "is not adjusted for covariates."
        )
    if sites := sorted({site for site, stage, _ in layout.mean_weights if stage > first_visit}):
        notes.append(
            f"The few events of an arm at {listing(sites)} would stand out among their pool's. So "
            "they count towards the risk in full, but the mediator's effect on it is the pool's."
        )
    return notes


def _weight_notes(study: Study, findings: Findings) -> list[str]:
    notes = []
    if findings.layout.has_missed:
        notes.append(
            "Patients with every measurement are weighted to stand for those who lack some, by "
            "arm, earlier measurements and outcome. Given those, a blank must say nothing of its "
            "value."
        )
    if name := study.variables.sampling_weight:
        notes.append(
            f"Patients count by their sampling weight '{name}', but not in the table of patients. "
            "Intervals take them as sampled one by one, without strata or clusters."
        )
    return notes


def _course_notes(study: Study, moment: Moment) -> list[str]:
    """Whom the effects are about, and which paths count as direct."""
    notes = []
    if study.entry is not None:
        notes.append(f"Effects hold among patients still followed after {moment(study.entry)}.")
    if study.has_visits:
        direct = [f"events up to {moment(study.visits[0].time)}"] * bool(study.visits[0].time)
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
