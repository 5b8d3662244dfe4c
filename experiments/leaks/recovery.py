"""Readers that try to recover patients. Their claims are of standardised values."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations, pairwise, permutations, product
from typing import Any, cast

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from estimators.cohort import Cohort, Column, history
from estimators.estimand.layout import Layout
from estimators.formulas.nested import nested_terms
from estimators.methods.oneshot import bases
from estimators.models.basis import Factor, Term, with_role
from estimators.variance.covariance import unpack
from experiments.leaks.claims import Claim, Claims, believable
from experiments.leaks.sums import as_one_patient, as_sum, cell_sums, membership_sums, moments_in
from experiments.leaks.views import View
from fedsim.intake.cohort.encoding import standard_score
from fedsim.intake.cohort.picking import Picker
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import encode
from fedsim.kernel.messages import MASKED
from fedsim.protocols.findings import Findings
from fedsim.protocols.full.backward_pass.steps.regress import Regress
from fedsim.protocols.full.shared_models.regression import Regression
from fedsim.protocols.handshake.steps.count_rows import CountRows
from fedsim.protocols.handshake.steps.describe import Describe
from fedsim.protocols.oneshot.steps import SummarizeTarget, TargetSpread
from fedsim.run.conduct import Conclusion

_LOW_BITS = 2**22 - 1


def resampling(view: View) -> Claims:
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
            yield from map(Claim, np.linalg.pinv(counts) @ totals[:, 1:])


def risk_sets(view: View) -> Claims:
    """The one patient by whom two risk sets differ, in both arms or in one."""
    columns = view.facts[Setup.__name__].columns
    at_risk: dict[Hashable, dict[int, FloatArray]] = {}
    for regression, sites, gram, _ in moments_in(view):
        if regression.strata is not None and regression.nuisance.kind == "hazard":
            for (arm, interval), total in _risk_sets(regression, gram, columns):
                key = (sites, regression.nuisance, regression.imputation, regression.terms, arm)
                at_risk.setdefault(key, {})[interval] = total
    for (sites, nuisance, *_, arm), by_interval in cast(dict[Any, Any], at_risk).items():
        for now, then in pairwise(sorted(by_interval)):
            span = (nuisance.start + now, nuisance.start + then)
            meant = partial(_leaving, arm, nuisance.depth, span)
            yield from _lone(by_interval[now] - by_interval[then], sites, meant, columns)


def lone_outcomes(view: View) -> Claims:
    """The only patient with a shared model's outcome, or without it, from its first gradient."""
    columns = view.facts[Setup.__name__].columns
    for regression, sites, gram, by_class in moments_in(view):
        for outcome in (True, False) if regression.strata is not None else ():
            total = by_class[0] if outcome else gram[0] - by_class[0]
            meant = partial(_with_outcome, regression, outcome, columns)
            yield from _lone(as_sum(regression.terms, total, columns), sites, meant, columns)


def matrix_cells(view: View) -> Claims:
    """The only patient with some combination of categories, from the entries of a matrix."""
    columns = view.facts[Setup.__name__].columns
    for sites, terms, gram, arm in _matrices(view):
        cells = cell_sums(terms, gram, columns)
        for cell, total in cells.items():
            yield from _lone(total, sites, partial(_in_cell, cell, (), arm), columns)
            for without in (x for x in cell if tuple(y for y in cell if y != x) in cells):
                wider = tuple(index for index in cell if index != without)
                meant = partial(_in_cell, wider, (without,), arm)
                yield from _lone(cells[wider] - total, sites, meant, columns)


def subtraction(view: View) -> Claims:
    """A site's one patient without a mediator: its sum over all, less that over the others."""
    columns = view.facts[Setup.__name__].columns
    sums = [
        (each, sites, as_sum(each.terms, total, columns))
        for each, sites, total in _class_sums(view)
    ]
    for (wider, sites, whole), (narrower, others, part) in permutations(sums, 2):
        depths = wider.nuisance.depth, narrower.nuisance.depth
        if sites == others and depths[0] < depths[1] and wider.imputation == narrower.imputation:
            yield from _lone(whole - part, sites, partial(_lacking, *depths), columns)


def imputations(view: View) -> Claims:
    """The only patient with a blank in some column. Between two imputations, the sum of that column
    times another moves by the other's value, in units of the column's own move."""
    columns = view.facts[Setup.__name__].columns
    covariates = range(len(history(columns, 0)))
    sums = [each for each in _class_sums(view) if not each[0].nuisance.depth]
    for (first, sites, one), (second, others, other) in combinations(sums, 2):
        if (
            sites != others
            or first.terms != second.terms
            or first.imputation + 1 != second.imputation
        ):
            continue
        moves = dict(zip(first.terms, other - one, strict=True))
        for blank in (j for j in covariates if abs(moves.get((Factor(j),), 0.0)) > 1e-8):
            products = (tuple(map(Factor, sorted({blank, j}))) for j in covariates)
            values = np.array([moves.get(x, np.nan) for x in products]) / moves[(Factor(blank),)]
            values[blank] = np.nan
            if believable(values, columns):
                yield Claim(values, sites, partial(_imputed_in, blank))


def moments(view: View) -> Claims:
    """The two patients who differ from all others in a column, from its mean and variance."""
    setup = view.facts[Setup.__name__]
    for first, coding in product(view.rounds_of(Describe), setup.codings):
        for site, mean in first.readable(Describe.mean, coding.name).items():
            common = first.readable(Describe.codes, coding.name).get(site, ())
            if len(common) != 1 or coding.levels is not None:
                continue
            usual = float(common[0])
            rows = first.readable(CountRows.rows)[site] - max(
                first.readable(Describe.blank, coding.name)[site], 0
            )
            total = rows * (mean - usual)
            squares = rows * (
                first.readable(Describe.variance, coding.name)[site] + (mean - usual) ** 2
            )
            place = setup.columns.index(coding.columns[0])
            for sign in (-1, 1) if 2 * squares >= total**2 else ():
                value = usual + (total + sign * np.sqrt(2 * squares - total**2)) / 2
                values = np.append(np.full(place, np.nan), standard_score(np.array(value), coding))
                yield Claim(values, (site,), partial(_apart_in, place))


READERS: Mapping[str, Callable[[View], Claims]] = {
    "resampling": resampling,
    "risk sets": risk_sets,
    "lone outcomes": lone_outcomes,
    "matrix cells": matrix_cells,
    "subtraction": subtraction,
    "imputations": imputations,
    "moments": moments,
}


def bare_values(view: View, candidates: FloatArray, columns: Sequence[Column]) -> Claims:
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
    yield from map(Claim, candidates[(found & (values != 0)).all(axis=1)])


def two_results(first: Conclusion, second: Conclusion, target: Cohort) -> Claims:
    """The patient by whom two published tables of balance differ, given the target's moments."""
    assert isinstance(first.findings, Findings) and isinstance(second.findings, Findings)
    x = target.x[: len(history(first.findings.layout.columns, 0))]
    before = _balance_sums(first.findings)
    after = _balance_sums(second.findings)
    for group in before.keys() & after.keys():
        if len(before[group]) == len(after[group]) == 1 + len(x):
            count, *distances = before[group] - after[group]
            if abs(count - 1) < 1e-6:
                yield Claim(x.mean(axis=1) + x.std(axis=1) * distances)


def _lone(
    total: FloatArray,
    sites: tuple[str, ...],
    meant: Callable[[Cohort], BoolArray],
    columns: Sequence[Column],
) -> Claims:
    if (values := as_one_patient(total, columns)) is not None:
        yield Claim(values, sites, meant)


def _risk_sets(
    regression: Regression, gram: FloatArray, columns: Sequence[Column]
) -> Iterator[tuple[tuple[int | None, int], FloatArray]]:
    """The sum over those at risk, by arm and interval. Both arms together are under None."""
    strata = regression.strata
    assert strata is not None
    if strata.stratified:
        yield (
            divmod(regression.stratum, strata.fixed.shape[1]),
            as_sum(regression.terms, gram[0], columns),
        )
        return
    own = strata.columns(columns)
    cells = cell_sums(regression.terms, gram, own)
    (treated,) = with_role(own, "arm")
    steps = [(), *((place,) for place in with_role(own, "interval"))]
    if not all(step in cells and (treated, *step) in cells for step in steps):
        return
    both, one = (np.array([cells[(*arm, *x)] for x in steps]) for arm in ((), (treated,)))
    for arm, from_each_on in ((None, both), (1, one), (0, both - one)):
        at_risk = -np.diff(from_each_on, axis=0, append=0)
        yield from (((arm, int(t)), x) for t, x in zip([0, *strata.steps], at_risk, strict=True))


def _matrices(
    view: View,
) -> Iterator[tuple[tuple[str, ...], Sequence[Term], FloatArray, int | None]]:
    """Each Σ x xᵀ over the covariates' terms that a party has, with its sites and any one arm."""
    layout = view.facts[Layout.__name__]
    for regression, sites, gram, _ in moments_in(view):
        if regression.strata is None and not regression.nuisance.depth:
            yield sites, regression.terms, gram, None
    for sent in view.rounds_of(Regress):
        for key in (key for key in sent.keys(Regress.gram) if key.stage == 0):
            spec = view.facts[Setup.__name__].point_analyses(layout)[key.spec]
            terms = nested_terms(spec, layout, 0, layout.pools(0)[0])
            for sites, packed in sent.finest(Regress.gram, key):
                yield sites, terms, unpack(packed), key.arm
    for key in (key for key in view.facts if isinstance(key, TargetSpread)):
        root = view.facts[key]
        rows = layout.targets[key.site].rows
        for summary in view.rounds_of(SummarizeTarget):
            mean = summary.readable(SummarizeTarget.mean)[key.site]
            gram = rows * (rows * root @ root.T + np.outer(mean, mean))
            yield (key.site,), bases(layout).covariates, gram, None


def _class_sums(view: View) -> list[tuple[Regression, tuple[str, ...], FloatArray]]:
    classes = view.facts[Layout.__name__].site_classes
    return [
        (each, tuple(x for x, own in classes[each.nuisance.depth].items() if own == number), total)
        for each, number, total in membership_sums(view)
    ]


def _leaving(arm: int | None, depth: int, span: tuple[int, int], rows: Cohort) -> BoolArray:
    in_arm = True if arm is None else rows.arm == arm
    return in_arm & (rows.observed >= depth) & (rows.last > span[0]) & (rows.last <= span[1])


def _with_outcome(
    regression: Regression, outcome: bool, columns: Sequence[Column], rows: Cohort
) -> BoolArray:
    assert regression.strata is not None
    training, places = regression.strata.training_set(regression.stratum, rows, columns, 1)
    return np.isin(np.arange(len(rows)), places[training.y[0] == outcome])


def _in_cell(
    ones: tuple[int, ...], zeros: tuple[int, ...], arm: int | None, rows: Cohort
) -> BoolArray:
    in_arm = True if arm is None else (rows.arm == arm) & (rows.observed > 0)
    return np.asarray(in_arm & rows.x[list(ones)].all(axis=0) & ~rows.x[list(zeros)].any(axis=0))


def _lacking(has: int, lacks: int, rows: Cohort) -> BoolArray:
    return (rows.observed >= has) & (rows.observed < lacks)


def _imputed_in(column: int, rows: Cohort) -> BoolArray:
    if rows.imputed is None:
        return np.zeros(len(rows), dtype=bool)
    return np.ptp(rows.imputed[:, column], axis=0) > 0


def _apart_in(column: int, rows: Cohort) -> BoolArray:
    return (rows.x[column] != np.median(rows.x[column])) & (rows.x[column] != 0)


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
