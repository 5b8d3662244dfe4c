"""Readers that try to recover patients. Each yields guesses (guesses, covariates), standardised."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Cohort, Column, history
from estimators.estimand.layout import Layout
from estimators.methods.oneshot import bases
from estimators.models.basis import Factor, with_role
from experiments.leaks.sums import as_sum, cell_sums, lone_patients, membership_sums, moments_in
from experiments.leaks.views import View
from fedsim.intake.cohort.picking import Picker
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import encode
from fedsim.kernel.messages import MASKED
from fedsim.protocols.findings import Findings
from fedsim.protocols.full.estimates.steps.residuals import SumResiduals
from fedsim.protocols.oneshot.steps import SummarizeTarget, TargetSpread
from fedsim.run.conduct import Conclusion

Guesses = Iterator[FloatArray]

_LOW_BITS = 2**22 - 1


def resampling(view: View) -> Guesses:
    """Each draw's sum is a linear equation in a site's rows, if its counts can be foreseen."""
    if not view.draws:
        return
    setup = view.facts[Setup.__name__]
    layout = view.facts[Layout.__name__]
    sums: dict[str, dict[int, FloatArray]] = {}
    for draw, of_draw in view.draws.items():
        for site, total in _site_sums(of_draw, layout):
            sums.setdefault(site, {})[draw] = total
    for site, by_draw in sums.items():
        totals = np.array(list(by_draw.values()))
        rows = round(totals[0, 0])
        without_secret = Picker(b"", None, site, setup)
        if rows <= len(by_draw):
            picks = (
                without_secret.generator("bootstrap", draw).integers(rows, size=rows)
                for draw in by_draw
            )
            counts = np.array([np.bincount(picked, minlength=rows) for picked in picks])
            yield np.linalg.pinv(counts) @ totals[:, 1:]


def risk_sets(view: View) -> Guesses:
    """An interval's only event, or the one patient by whom two risk sets differ."""
    columns = view.facts[Setup.__name__].columns
    sums = dict[tuple[str, ...], list[FloatArray]]()
    for regression, sites, gram, by_class in moments_in(view):
        if regression.strata is None:
            continue
        terms = regression.terms
        steps = with_role(regression.strata.columns(columns), "interval")
        from_each_on = gram[[0, *(terms.index((Factor(step),)) for step in steps)]]
        at_risk = -np.diff(from_each_on, axis=0, append=0)
        totals = [*at_risk, by_class[0], gram[0] - by_class[0]]
        sums.setdefault(sites, []).extend(as_sum(terms, total, columns) for total in totals)
    yield from map(lone_patients, sums.values())


def matrix_cells(view: View) -> Guesses:
    """The only patient with some combination of categories, from the entries of a Hessian."""
    columns = view.facts[Setup.__name__].columns
    for regression, _, gram, _ in moments_in(view):
        own = regression.strata.columns(columns) if regression.strata else columns
        yield lone_patients(cell_sums(regression.terms, gram, own))
    for key in (key for key in view.facts if isinstance(key, TargetSpread)):
        layout = view.facts[Layout.__name__]
        root = view.facts[key]
        rows = layout.targets[key.site].rows
        for summary in view.rounds_of(SummarizeTarget):
            mean = summary.readable(SummarizeTarget.mean)[key.site]
            gram = rows * (rows * root @ root.T + np.outer(mean, mean))
            yield lone_patients(cell_sums(bases(layout).covariates, gram, columns))


def subtraction(view: View) -> Guesses:
    """A site's one patient without a mediator: its sum over all, less that over the others."""
    if not view.rounds:
        return
    layout = view.facts[Layout.__name__]
    sums = [as_sum(each.terms, total, layout.columns) for each, _, total in membership_sums(view)]
    for estimates in view.rounds_of(SumResiduals):
        by_unit: dict[tuple[int, str], FloatArray] = {}
        rows = {unit.name: sum(unit.arm_rows) for unit in layout.units(0)}
        for key in estimates.keys(SumResiduals.covariates):
            (total,) = filter(None, [estimates.total(SumResiduals.covariates, key)])
            by_unit[key.spec, key.unit] = by_unit.get((key.spec, key.unit), 0.0) + total.values
        sums += [np.append(rows[unit], total) for (_, unit), total in by_unit.items()]
    if sums:
        yield lone_patients(sums)


READERS: Mapping[str, Callable[[View], Guesses]] = {
    "resampling": resampling,
    "risk sets": risk_sets,
    "matrix cells": matrix_cells,
    "subtraction": subtraction,
}


def bare_values(view: View, candidates: FloatArray, columns: Sequence[Column]) -> Guesses:
    """Those `candidates` whose continuous values all stand, bit for bit, in what was received."""
    parts = (
        part
        for each in view.rounds.values()
        for by_site in each.parts.values()
        for part in by_site.values()
    )
    received = encode(
        [list(view.facts.values()), [p.value for p in parts if p.protection != MASKED]]
    )
    values = np.ascontiguousarray(candidates[:, [column.continuous for column in columns]])
    wanted = values.view(np.uint64)
    found = np.zeros(values.shape, dtype=bool)
    may_match = np.zeros(_LOW_BITS + 1, dtype=bool)  # spares sorting all that was received
    may_match[wanted[values != 0] & _LOW_BITS] = True
    for start in range(8):
        words = np.frombuffer(received, np.uint64, (len(received) - start) // 8, start)
        found |= np.isin(wanted, words[may_match[words & _LOW_BITS]])
    yield candidates[(found & (values != 0)).all(axis=1)]


def two_results(first: Conclusion, second: Conclusion, target: Cohort) -> Guesses:
    """The patient by whom two published tables of balance differ, given the target's moments."""
    assert isinstance(first.findings, Findings) and isinstance(second.findings, Findings)
    x = target.x[: len(history(first.findings.layout.columns, 0))]
    before = _balance_sums(first.findings)
    after = _balance_sums(second.findings)
    for group in before.keys() & after.keys():
        if len(before[group]) == len(after[group]) == 1 + len(x):
            yield x.mean(axis=1) + x.std(axis=1) * lone_patients([before[group], after[group]])


def _balance_sums(findings: Findings) -> dict[tuple[str, str, int], FloatArray]:
    rows = {unit.name: unit.arm_rows for unit in findings.layout.units(0)}
    means: dict[tuple[str, str, int], list[float]] = {}
    for row in (each.row for each in findings.diagnostics if each.table == "balance"):
        means.setdefault((row["estimators"], row["site"], row["arm"]), [1.0]).append(row["before"])
    return {group: rows[group[1]][group[2]] * np.array(mean) for group, mean in means.items()}


def _site_sums(view: View, layout: Layout) -> Iterator[tuple[str, FloatArray]]:
    """The sum over all of a site's rows, for each site whose sum can be told."""
    classes = list(layout.site_classes[0].values())
    alone = {
        number: site
        for site, number in layout.site_classes[0].items()
        if classes.count(number) == 1
    }
    for regression, number, total in membership_sums(view):
        if not regression.nuisance.depth and number in alone:
            yield alone[number], as_sum(regression.terms, total, layout.columns)
    for summary in view.rounds_of(SummarizeTarget):
        for site, mean in summary.readable(SummarizeTarget.mean).items():
            total = layout.targets[site].rows * mean
            yield site, as_sum(bases(layout).covariates, total, layout.columns)
