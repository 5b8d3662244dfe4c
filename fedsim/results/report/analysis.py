"""The report of one analysis."""

from pathlib import Path

import pandas as pd
import tomli_w

from fedsim.auditing.audit import read_ledger
from fedsim.auditing.spent import guarantee, spending_table
from fedsim.formatting import number, points
from fedsim.results import wording
from fedsim.results.contents.base import Plain
from fedsim.results.contents.whole import MediationContents, PluginContents, RunContents
from fedsim.results.report import plots, qualification_sections
from fedsim.results.report.diagram import diagram
from fedsim.results.report.page import Section, fragment, page
from fedsim.results.tables import effects as tables
from fedsim.results.tables.baseline import LEGEND, readable_baseline
from fedsim.results.tables.heterogeneity import inverse_variance_mean, readable_heterogeneity
from fedsim.results.tables.mediators import readable_mediators
from fedsim.results.text.assumptions import assumptions
from fedsim.results.text.methods import methods
from fedsim.results.text.qualifications import qualifications
from fedsim.results.text.summary import communication, risks
from fedsim.storage.folders import LEDGER

_MOST_BESIDE = 5


def analysis_report(contents: MediationContents, folder: Path) -> str:
    sections = [
        _effects(contents),
        _crude(contents),
        qualification_sections.mediators(contents),
        qualification_sections.confounding(contents),
        _sources(contents),
        _heterogeneity(contents),
        qualification_sections.subgroups(contents),
        _curves(contents),
        _competing(contents),
        _overlap(contents),
        _patients(contents),
        _communication(contents, folder),
        _assumptions(contents),
        _methods(contents),
        Section("Warnings").bullets(contents.warnings),
        _settings(contents),
    ]
    treatment = wording.treatment_name(contents)
    title = (
        f"How much of the effect of {treatment} runs through {wording.mediator_names(contents)}?"
    )
    return page(
        title, wording.answer(contents), sections, *_alerts(contents), qualifications(contents)
    )


def plugin_report(contents: PluginContents, quantities: pd.DataFrame, folder: Path) -> str:
    sections = [
        Section("Result").table(quantities),
        Section("Patient flow")
        .table(tables.readable_flow(contents.patients))
        .table(tables.readable_further_rows(contents.patients)),
        _communication(contents, folder),
        Section("Warnings").bullets(contents.warnings),
        _settings(contents),
    ]
    lead = f"A plug-in protocol, run on {', '.join(contents.sources)}."
    return page(contents.protocol, [lead], sections, *_alerts(contents))


def _assumptions(contents: MediationContents) -> Section:
    section = Section("Assumptions").figure(diagram(contents), "The causal diagram")
    return section.bullets(assumptions(contents) + contents.notes)


def _methods(contents: MediationContents) -> Section:
    section = Section("Methods")
    for paragraph in methods(contents):
        section.text(paragraph)
    return section


def _alerts(contents: RunContents) -> tuple[str, list[str]]:
    """A link to all warnings, and those that stand beside the answer."""
    serious = contents.serious
    other = contents.other_warnings
    beside = serious[:_MOST_BESIDE]
    rest = [*serious[_MOST_BESIDE:], *other]
    many = f"Read the {len(rest)} {'other ' * bool(beside)}warnings before you use these numbers."
    return many if len(rest) > 1 else " ".join(rest), beside


def _settings(contents: RunContents) -> Section:
    return (
        Section("Settings")
        .text("Saved as a study file, these settings repeat the analysis.")
        .code(tomli_w.dumps(_without_nulls(contents.study)), "Study file")
        .text(", ".join(f"{name} {version}" for name, version in contents.versions.items()))
    )


def _without_nulls(settings: Plain) -> Plain:
    """TOML has no null, which a learner's `params` may hold."""
    return {
        key: _without_nulls(value) if isinstance(value, dict) else value
        for key, value in settings.items()
        if value is not None
    }


def notebook_view(contents: MediationContents) -> str:
    serious = contents.serious
    other = contents.other_warnings
    answer = Section("Result").text(" ".join(wording.answer(contents)))
    answer.bullets([" ".join(each) for each in qualifications(contents).items()]).bullets(serious)
    warnings = Section("Warnings").bullets(other)
    parts = Section("By mediator").table(readable_mediators(contents))
    return fragment([answer, _effects(contents), parts, _heterogeneity(contents), warnings])


def _effects(contents: MediationContents) -> Section:
    area = (
        "Time lost is the added time after the event"
        if contents.scale == "risk"
        else "The restricted mean is the event-free time gained"
    )
    averaged = "" if contents.is_one_cohort else " They are averaged over sources."
    section = Section("Effects").text(
        f"Effects are {wording.what_effects_are(contents)}.{averaged} A risk ratio compares the "
        "chances of the event by then, so there below 1 is better. Under proportional hazards it "
        "lies nearer to 1 than the hazard ratio, the more so the commoner the event."
        + f" {area} up to then, in {wording.unit_in_words(contents)}."
        * bool(contents.effect(*wording.leading(contents)).rmst)
    )
    proportions = pd.DataFrame(
        (wording.estimator_title(name), effect, wording.proportion_text(value))
        for name, entry in contents.estimators.items()
        for effect, value in entry.proportion_mediated.items()
    ).rename(columns=dict(enumerate(["Estimator", "Effect", "Proportion mediated"])))
    return _leading_first(section, contents).table(proportions, "Proportions mediated")


def _leading_first(section: Section, contents: MediationContents) -> Section:
    table = tables.readable_effects(contents, wide=True)
    leads = table.Estimator == wording.estimator_title(wording.leading(contents)[0])
    others = ", ".join(table.Estimator[~leads].unique())
    return section.table(table[leads]).table(table[~leads], f"Other estimators: {others}")


def _crude(contents: MediationContents) -> Section:
    section = Section("Crude and adjusted")
    if contents.crude is None:
        return section
    where = "" if contents.is_one_cohort else ", averaged over the outcome sources"
    return section.text(
        f"The crude values use every patient's own follow-up and no model{where}. The adjusted "
        f"ones are for the covariates of {wording.everyone(contents)}."
    ).table(tables.readable_crude(contents))


def _sources(contents: MediationContents) -> Section:
    section = Section("Sources")
    if contents.is_one_cohort:
        return section
    leading = wording.leading(contents)
    section.text(
        "An outcome source supplies how events depend on treatment and mediator. A mediator "
        "source supplies how the mediator depends on treatment. Each pair gives one estimate for "
        f"{wording.target_name(contents)}."
    )
    if (mean := inverse_variance_mean(contents)) is not None:
        section.text(
            f"The mean of the pairs is {points(contents.effect(*leading).estimate)} points. An "
            f"inverse-variance mean of the sources' own estimates would be {points(mean)}. That "
            "one favours large sources, and those whose indirect effect is small, since its "
            "standard error grows with it."
        )
    section.bullets(
        [f"{unit.capitalize()}: {', '.join(sites)}." for unit, sites in contents.pools.items()]
    )
    several = [role for role in contents.roles if len(contents.sources(role)) > 1]
    for role in several:
        section.figure(
            plots.forest_by_source(contents, role, *leading), f"Forest plot by {role} source"
        )
    if len(several) > 1:
        section.figure(
            plots.heat_map(contents, *leading),
            "Heat map of the estimate for each pair of sources",
            folded="Every pair of sources",
        )
    return section


def _heterogeneity(contents: MediationContents) -> Section:
    section = Section("Heterogeneity")
    table = readable_heterogeneity(contents)
    if not len(table):
        return section
    estimator, effect = wording.leading(contents)
    components = contents.effect(estimator, effect).heterogeneity
    tested = {name: c.p_value for name, c in components.items() if c.p_value is not None}
    differing = [wording.component(n) for n, p in tested.items() if p < 1 - contents.level]
    verdict = "No component is clearly larger than chance."
    if differing:
        verdict = f"Larger than chance, without allowing for several tests: {', '.join(differing)}."
    return section.text(
        f"{verdict} The table splits the variance of {effect} between sources "
        f"({wording.estimator_title(estimator)}), in squared percentage points. The plug-in value "
        "is positive even when sources agree; the corrected one removes that, and so can be "
        "negative. Shares are unsteady where the total is not clearly above zero."
    ).table(table)


def _curves(contents: MediationContents) -> Section:
    scale = contents.scale
    section = Section(f"{scale.capitalize()} over time")
    if contents.times:
        plot = plots.curves(contents, *wording.leading(contents))
        section.figure(plot, f"Counterfactual {scale} curves, and the effect over time")
    return section


def _competing(contents: MediationContents) -> Section:
    section = Section("The competing event")
    if contents.competing:
        other = contents.of_competing()
        section.text(f"Effects are {wording.what_effects_are(other)}.")
        _leading_first(section, other)
        section.table(tables.readable_crude(other), "Crude and adjusted")
        section.table(readable_mediators(other), "By mediator")
        section.table(readable_heterogeneity(other), "Variance between sources")
        if contents.times:
            section.figure(plots.curves(other, *wording.leading(other)), "Its risk over time")
    return section


def _overlap(contents: MediationContents) -> Section:
    section = Section("Overlap and fit")
    diagnostics = contents.diagnostics
    if "balance" in diagnostics:
        whose = "arm" if contents.is_one_cohort else "source"
        section.text(
            f"Weights should move each {whose}'s covariates to those of "
            f"{wording.everyone(contents)}, at zero."
        )
        section.figure(
            plots.balance(contents),
            "Covariate balance before and after weighting",
            folded="Covariate balance",
        )
    captions = {
        "weights": "Effective sample size and truncation of each weight, at its worst pair",
        "terms": "Terms that the learner chose",
        "losses": "Loss of each model at each site",
        "convergence": "Convergence of the models fitted across sites",
    }
    for name, caption in captions.items():
        table = pd.DataFrame(diagnostics.get(name, []))
        table = table.map(lambda cell: number(cell) if isinstance(cell, float) else cell)
        section.table(table.rename(columns=lambda c: c.replace("_", " ").capitalize()), caption)
    return section


def _patients(contents: MediationContents) -> Section:
    table = tables.readable_flow(contents.patients)
    roles = {site: ["target"] for site in contents.targets}
    for role in contents.roles:
        for unit in contents.sources(role):
            for site in contents.pools.get(unit, [unit]):
                roles.setdefault(site, []).append(role.replace("_", " "))
    if not contents.is_one_cohort:
        table["Role"] = [", ".join(roles.get(site, ["left out"])) for site in table.Site]
    note = (
        "Every count has noise, and those that the noise hides are not shown."
        if contents.privacy.spent is not None
        else "Counts below a site's smallest cell are hidden, so those read may be more."
    )
    section = Section("Patients").text(note).table(table)
    section.table(tables.readable_further_rows(contents.patients), "Further tables and windows")
    parts = readable_baseline(contents, sites_at_once=4)
    for number_of_part, part in enumerate(parts, start=1):
        section.table(part, f"By arm, part {number_of_part} of {len(parts)}" * (len(parts) > 1))
    return section.text(LEGEND) if parts else section


def _communication(contents: RunContents, folder: Path) -> Section:
    section = Section("Communication and disclosure").text(communication(contents))
    phases = pd.DataFrame(
        [
            (name, p.rounds, number(p.simulated_seconds))
            for name, p in contents.communication.phases.items()
        ],
        columns=["Phase", "Rounds", "Simulated seconds"],
    )
    timed = contents.communication.simulated_seconds
    section.table(phases if timed else phases.iloc[:, :2], "Rounds by phase")
    privacy = contents.privacy
    if privacy.spent is not None:
        section.text(guarantee(privacy.epsilon, privacy.delta, privacy.seeded, privacy.spent))
        section.table(spending_table(privacy.spent))
    else:
        section.text(
            "Every reply passed its site's disclosure gate. Summaries and models still carry "
            "information about patients: this run has no differential privacy."
        )
    if (folder / LEDGER).exists():
        section.text("Running fedsim audit on this folder gives the full record.")
        record = read_ledger(folder)
        section.table(record.exposure().iloc[:, :-1], "What the coordinator could read")
        section.table(record.by_site(), "What each site sent")
    return section.bullets(risks(contents))
