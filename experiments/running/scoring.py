"""Scoring one replicate's result against its scenario's truth, as rows for the store."""

from dataclasses import replace
from typing import Any

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.layout import Layout
from estimators.estimand.subgroup_layout import serving_shares
from estimators.inference.curves import area_weights, band
from estimators.inference.estimate import Estimate, JointEstimate
from estimators.inference.heterogeneity import decompose
from estimators.inference.population import SiteSample
from experiments.running.experiment import Cell
from experiments.running.truth import Truth
from fedsim.errors import InputError
from fedsim.protocols.findings import Findings
from fedsim.protocols.plugin.protocol import PluginFindings
from fedsim.results.contents.effect import MeanOfAllSites, NewSite
from fedsim.results.contents.event import SubgroupsOfCovariate
from fedsim.results.document.effects import bootstrap_summary
from fedsim.results.document.population import beyond_the_sources
from fedsim.results.document.subgroups import describe_subgroups
from fedsim.results.plugin_result import element_name
from fedsim.run.conduct import Conclusion
from fedsim.study.timeline import reported_times

Row = dict[str, Any]
Axes = tuple[tuple[str, ...], ...]
"""Sources by role, with the outcome sources first."""


def score(cell: Cell, conclusion: Conclusion, wanted: Axes, scenario_sources: Axes) -> list[Row]:
    """A row for each estimator and effect, or for each number that a plug-in protocol gave."""
    findings = conclusion.findings
    costs = _costs(conclusion)
    if isinstance(findings, PluginFindings):
        return [costs | row for row in _plugin_scores(cell, findings)]
    rows = []
    effects = {name: name for name in cell.study.effects_and_parts}
    for event in findings.events:
        truth = Truth(cell, scenario_sources, findings.layout, event.prefix)
        level = cell.study.analysis.level
        subgroups = describe_subgroups(findings.layout, event.subgroups, effects, level)
        rows += [
            costs
            | {"estimator": name, "effect": event.prefix + effect}
            | _scores(joint, effect, truth, findings, wanted)
            | _subgroup_scores(subgroups, name, effect, truth)
            for name, joint in event.estimates.items()
            for effect in cell.study.effects_and_parts
        ]
    return rows


def _costs(conclusion: Conclusion) -> Row:
    findings = conclusion.findings
    communication = conclusion.communication
    if isinstance(findings, Findings):
        fits = [each.row for each in findings.diagnostics if each.table == "convergence"]
        left_out = {each.site for each in findings.roles.left_out}
    else:
        fits = []
        left_out = {site for site, d in findings.counts.items() if d.rows <= 0}
    return {
        **communication.model_dump(include={"rounds", "bytes", "simulated_seconds"}),
        "unconverged": not all(fit["converged"] for fit in fits),
        "sources_left_out": len(left_out | set(conclusion.lost)),
        "warnings": conclusion.warnings.ranked,
        "serious_warnings": len(conclusion.warnings.serious),
    }


def _plugin_scores(cell: Cell, findings: PluginFindings) -> list[Row]:
    rows = []
    study = cell.study
    for name, quantity in findings.quantities.items():
        estimate = np.asarray(quantity.estimate)
        se = np.asarray(quantity.se)
        try:
            truth = np.broadcast_to(np.array(cell.truth.get(name, np.nan), float), estimate.shape)
        except ValueError:
            raise InputError(
                f"The truth for {name} does not broadcast to {estimate.shape}."
            ) from None
        labels = {"estimator": study.federation.protocol_name, "level": study.analysis.level}
        rows += [
            labels
            | {"effect": element_name(name, index)}
            | {"estimate": estimate[index], "se": se[index], "truth": truth[index]}
            for index in np.ndindex(estimate.shape)
        ]
    return rows


def _scores(
    joint: JointEstimate, effect: str, truth: Truth, findings: Findings, wanted: Axes
) -> Row:
    layout = findings.layout
    level = truth.cell.study.analysis.level
    shares = layout.shares_by_role
    pairs = joint.pairs(effect)
    curve = joint.over_time(effect)
    components = decompose(pairs, shares)
    row: Row = {
        "level": level,
        "estimate": curve.value[-1],
        "se": curve.se[-1],
        "pair_estimate": _on_full_grid(pairs.value, layout, wanted),
        "pair_se": _on_full_grid(pairs.se, layout, wanted),
        "component": list(components),
        "plugin": [c.plugin for c in components.values()],
        "corrected": [c.corrected for c in components.values()],
        "p_value": [np.nan if c.p_value is None else c.p_value for c in components.values()],
    }
    if pairs.outcome_part is not None:
        row["widening"] = curve.widening[-1]
        row["pair_widening"] = _on_full_grid(pairs.widening, layout, wanted)
    row["seed_se"] = joint.seed_se(effect) or None
    if effect in findings.paths:
        row["paths_p_value"] = findings.paths[effect].p_value
    true_pairs = truth.of(effect)
    true_curve = truth.mean(effect)
    if true_pairs is None or true_curve is None:
        return row
    exact = Estimate(true_pairs[..., -1], np.zeros_like(pairs.covariance))
    row["truth"] = true_curve[-1]
    row["pair_truth"] = _on_full_grid(exact.value, layout, wanted)
    row["true_component"] = [component.plugin for component in decompose(exact, shares).values()]
    if (new_sites := truth.of_new_sites(effect)) is not None:
        found = beyond_the_sources(SiteSample(layout.units_by_role), pairs, curve, level)
        row |= _population_scores(*found, row["truth"], new_sites)
    if joint.draws is not None:
        least, most = bootstrap_summary(joint, effect, level).ci
        row["bootstrap_covers"] = bool(least <= row["truth"] <= most)
    if len(true_curve) > 1:
        low, high = band(curve, level)
        study = truth.cell.study
        reported = true_curve[np.isin(study.followup.times, reported_times(study, layout))]
        row["band_covers"] = bool(((low <= reported) & (reported <= high)).all())
        _, weights = area_weights(study.entry or 0.0, study.followup.times, findings.events_on_grid)
        low, high = joint.area(effect, weights).interval(level)
        row["rmst_covers"] = bool(low[0] <= weights @ true_curve <= high[0])
    return row


def _population_scores(
    mean: MeanOfAllSites, new_site: NewSite, truth: float, new_sites: FloatArray
) -> Row:
    if mean.ci is None or new_site.interval is None:
        return {}
    low, high = mean.ci
    least, most = new_site.interval
    return {
        "population_covers": bool(low <= truth <= high),
        "population_width": high - low,
        "new_site_covers": np.mean((least <= new_sites) & (new_sites <= most)),
        "new_site_width": most - least,
    }


def _subgroup_scores(
    described: list[SubgroupsOfCovariate], estimator: str, effect: str, truth: Truth
) -> Row:
    """Scores under names of their own, which a summary averages."""
    scores: dict[str, float] = {}
    for entry in described:
        if (p_value := entry.p_difference(estimator, effect)) is not None:
            scores[f"{entry.variable}_rejection"] = float(p_value < 0.05)
    levels = {(x.variable, each.level): each for x in described for each in x.levels}
    for subgroup in (x for x in truth.layout.subgroups if (x.variable, x.level) in levels):
        own = levels[subgroup.variable, subgroup.level].estimators[estimator][effect]
        scores[f"{subgroup.title}_estimate"] = own.estimate
        within = replace(truth, prefix=f"{subgroup.title}:{truth.prefix}")
        if (true := within.mean(effect, serving_shares(truth.layout, [subgroup]))) is not None:
            scores[f"{subgroup.title}_bias"] = own.estimate - true[-1]
            scores[f"{subgroup.title}_coverage"] = float(own.ci[0] <= true[-1] <= own.ci[1])
    return (
        {"subgroup_measure": list(scores), "subgroup_value": list(scores.values())}
        if scores
        else {}
    )


def _on_full_grid(values: FloatArray, layout: Layout, wanted: Axes) -> FloatArray:
    """Flatten over all the sources asked for, with NaN for those that this replicate left out.

    A small site has the values of the pool that it served in.
    """
    for axis, units in enumerate(reversed(layout.suppliers.values())):
        if all(unit.members or not unit.is_pool for unit in units):
            place = {site: index for index, unit in enumerate(units) for site in unit.sites}
            padded = np.insert(values, len(units), np.nan, axis=axis)
            values = padded.take([place.get(site, -1) for site in wanted[axis]], axis=axis)
    return values.ravel()
