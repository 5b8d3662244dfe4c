"""Readers that test who is in a site's data. Each scores some candidates: higher means more likely.

A reader knows the population, through a reference sample. It gives None if it has nothing to read.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Cohort
from estimators.estimand.layout import Layout
from estimators.estimand.nuisance import Nuisance
from estimators.learners.glm import Glm
from estimators.methods.oneshot import OneShot, bases
from estimators.models.basis import design
from estimators.nuisances.fitted import FittedModels, NuisanceKey
from estimators.nuisances.risk_sets import count_outcomes, risk_sets
from estimators.nuisances.strata import StratifiedModel, stratify
from estimators.variance.covariance import unpack
from experiments.leaks.sums import membership_sums
from experiments.leaks.views import Round, View
from fedsim.intake.setup import Setup
from fedsim.kernel.contributions import Gram
from fedsim.kernel.steps import Entry, Output, Step
from fedsim.kernel.supplies import Supplies
from fedsim.protocols.full.variance.steps.influence import SumInfluence
from fedsim.protocols.full.variance.steps.predicted import PredictVariance
from fedsim.protocols.full.variance.steps.products import COMMON, PAIRS, PAIRS_WITH_COMMON
from fedsim.protocols.handshake.steps.count_rows import CountRows
from fedsim.protocols.handshake.steps.describe import Describe
from fedsim.protocols.handshake.steps.tabulate import Tabulate
from fedsim.protocols.oneshot.steps import AnswerOnce, target_root
from fedsim.tables.labels import label

_RIDGE = 1e-9
_EDGE = 1e-3  # a small site's model may be certain, and wrong


class _Blocks(NamedTuple):
    own: Output[Any]
    between: Output[Any]
    common: Output[Any]


_GRAMS: dict[type[Step], _Blocks] = {
    SumInfluence: _Blocks(PAIRS, PAIRS_WITH_COMMON, COMMON),
    PredictVariance: _Blocks(PAIRS, PAIRS_WITH_COMMON, COMMON),
    AnswerOnce: _Blocks(
        AnswerOnce.influence, AnswerOnce.with_earlier, AnswerOnce.earlier_influence
    ),
}


@dataclass(frozen=True)
class Inquiry:
    """One party's question about one site."""

    view: View
    site: str
    candidates: Cohort
    reference: Cohort

    @property
    def setup(self) -> Setup:
        return self.view.facts[Setup.__name__]

    @property
    def layout(self) -> Layout:
        return self.view.facts[Layout.__name__]


def means(inquiry: Inquiry) -> FloatArray | None:
    """A member pulls each of the site's means their own way: (x − μ)ᵀ Σ⁻¹ (x̄ − μ)."""
    known = [*_described(inquiry), *_tabulated(inquiry), *_from_membership(inquiry)]
    if not known:
        return None
    of_site, of_candidates, of_reference = map(np.array, zip(*known, strict=True))
    centre = of_reference.mean(axis=1)
    precision = np.linalg.pinv(np.atleast_2d(np.cov(of_reference)), 1e-6, hermitian=True)
    return (of_site - centre) @ precision @ (of_candidates - centre[:, None])


def models(inquiry: Inquiry) -> FloatArray | None:
    """The site's models fit a member better than the population's do: a log likelihood ratio."""
    ratios = [*_binary_ratios(inquiry), *_one_shot_ratios(inquiry)]
    return np.sum(ratios, axis=0) if ratios else None


def cross_products(view: View, site: str, stand_ins: list[Supplies]) -> dict[str, FloatArray]:
    """A member's influence v has vᵀG⁺v ≤ 1 in the site's Gram matrix G, and others' need not.

    For each estimator it works out v as the site would, with the first of `stand_ins` that has
    the models for that.
    """
    scores: dict[str, FloatArray] = {}
    for step, outputs in _GRAMS.items():
        for last, supplies in product(view.rounds_of(step), stand_ins):
            with suppress(KeyError):  # it lacks a model
                entries = supplies.call(step.at_site, last.step(step, site))
                terms = {
                    (entry.output, entry.key): entry.contribution.terms
                    for entry in entries
                    if isinstance(entry, Entry) and isinstance(entry.contribution, Gram)
                }
                scores.update(_leverages(last, site, terms, outputs))
                break
    return scores


def _leverages(
    last: Round, site: str, terms: dict[tuple[str, Any], FloatArray], outputs: _Blocks
) -> Iterator[tuple[str, FloatArray]]:
    """G has the common terms too, if the site's own part of their block can be read."""
    for key in (key for output, key in terms if output == outputs.own.name):
        if site not in last.readable(outputs.own, key):
            continue
        v = terms[outputs.own.name, key]
        gram = unpack(last.readable(outputs.own, key)[site])
        estimator = key.estimator if key else None
        common = last.readable(outputs.common, estimator).get(site)
        if common is not None and key in last.keys(outputs.between):
            cross = last.readable(outputs.between, key)[site]
            sent = slice(-cross.shape[1], None)  # the products with the first terms are withheld
            v = np.vstack([v, terms[outputs.common.name, estimator][sent]])
            gram = np.block([[gram, cross], [cross.T, unpack(common)[sent, sent]]])
        if len(v) == len(gram):
            used = gram.diagonal() > 0
            scale = np.sqrt(gram.diagonal()[used])
            v = v[used] / scale[:, None]
            gram = gram[np.ix_(used, used)] / np.outer(scale, scale)
            leverage = (v * np.linalg.solve(gram + _RIDGE * np.eye(len(v)), v)).sum(axis=0)
            yield estimator.estimator if estimator else OneShot.name, -leverage


def _described(inquiry: Inquiry) -> Iterator[tuple[float, FloatArray, FloatArray]]:
    """Each mean that the handshake gives, with the same feature of candidates and reference."""
    site = inquiry.site
    both = (inquiry.candidates.x, inquiry.reference.x)
    for first in inquiry.view.rounds_of(Describe):
        rows = int(first.readable(CountRows.rows)[site])
        column = 0
        for coding in inquiry.setup.codings:
            here = column
            column = column + len(coding.columns)
            counts = first.readable(Describe.levels, coding.name).get(site)
            if site in first.readable(Describe.mean, coding.name) and not coding.skew:
                filled = 1 - max(int(first.readable(Describe.blank, coding.name)[site]), 0) / rows
                mean = (
                    first.readable(Describe.mean, coding.name)[site] - coding.mean
                ) / coding.scale
                variance = first.readable(Describe.variance, coding.name)[site] / coding.scale**2
                yield filled * mean, both[0][here], both[1][here]
                yield filled * (variance + mean**2), both[0][here] ** 2, both[1][here] ** 2
            elif counts and coding.levels:
                by_label = {label(spelling): count for spelling, count in counts.items()}
                for place, level in enumerate(map(label, coding.levels[1:]), start=here):
                    if level in by_label:
                        yield by_label[level] / rows, both[0][place], both[1][place]


def _tabulated(inquiry: Inquiry) -> Iterator[tuple[float, FloatArray, FloatArray]]:
    """The same among the treated, from the table by arm, where its counts are exact."""
    site = inquiry.site
    cohorts = (inquiry.candidates, inquiry.reference)
    for first in inquiry.view.rounds_of(Describe):
        sizes = first.readable(Tabulate.arm_sizes)[site]
        column = 0
        if (sizes <= 0).any():
            return
        rows = sizes.sum()
        treated = [cohort.arm == 1 for cohort in cohorts]
        yield sizes[1, 0] / rows, treated[0], treated[1]
        for coding in inquiry.setup.codings:
            here = column
            column = column + len(coding.columns)
            cells = first.readable(Tabulate.cells, coding.name).get(site)
            if cells is None or (cells < 0).any():
                continue
            shares = cells[1] / rows
            known = dict[int, float]()
            moments = first.readable(Tabulate.moments, (coding.name, 1)).get(site)
            if moments is not None and not coding.skew:
                known[here] = shares[0] * (moments[0] - coding.mean) / coding.scale
            elif coding.levels and (counts := first.readable(Describe.levels, coding.name)[site]):
                by_label = dict(zip(map(label, counts), shares, strict=False))
                levels = enumerate(map(label, coding.levels[1:]), start=here)
                known = {place: by_label[level] for place, level in levels if level in by_label}
            for place, mean in known.items():
                yield mean, cohorts[0].x[place] * treated[0], cohorts[1].x[place] * treated[1]


def _from_membership(inquiry: Inquiry) -> Iterator[tuple[float, FloatArray, FloatArray]]:
    """The same for the terms of U and V, where the site is a class by itself."""
    for regression, number, totals in membership_sums(inquiry.view):
        depth = regression.nuisance.depth
        if [site for site, c in inquiry.layout.site_classes[depth].items() if c == number] != [
            inquiry.site
        ]:
            continue
        rows = int(next(inquiry.view.rounds_of(Describe)).readable(CountRows.rows)[inquiry.site])
        both = [
            design(regression.terms, c.x) * (c.observed >= depth)
            for c in (inquiry.candidates, inquiry.reference)
        ]
        for total, of_candidates, of_reference in zip(totals, *both, strict=True):
            if abs(total) > 1e-6:  # or else the term is withheld
                yield total / rows, of_candidates, of_reference


def _binary_ratios(inquiry: Inquiry) -> Iterator[FloatArray]:
    """One for each nuisance, from the last specification that has it."""
    units = {unit.name for unit in inquiry.layout.units_of(inquiry.site).values()}
    fitted = FittedModels(inquiry.view.facts)
    found = dict[Nuisance, tuple[StratifiedModel, ...]]()
    for key in inquiry.view.facts:
        if isinstance(key, NuisanceKey) and key.unit in units:
            with suppress(KeyError):  # its own terms are sealed
                found[key.nuisance] = fitted.binary(key)
    for nuisance, by_fold in found.items():
        columns = inquiry.setup.columns
        reference = inquiry.reference
        seen = count_outcomes(nuisance, reference, columns, *by_fold[0].strata.fixed.shape) > 0
        strata = stratify(nuisance, seen, False, (0, 1))
        usual = {
            s: Glm(1.0).fit(strata.training_set(s, reference, columns, 1)[0]).model
            for s in strata.modelled
        }
        own = np.mean([_log_likelihood(model, inquiry) for model in by_fold], axis=0)
        yield own - _log_likelihood(StratifiedModel(strata, usual), inquiry)


def _log_likelihood(model: StratifiedModel, inquiry: Inquiry) -> FloatArray:
    rows = inquiry.candidates
    nuisance = model.strata.nuisance
    arms, intervals = model.strata.fixed.shape
    x = nuisance.features(rows.x, inquiry.setup.columns)
    at_risk, outcome = risk_sets(nuisance, rows, inquiry.setup.columns, intervals)
    chance = np.where(rows.arm == 1, model.predict(x, arms - 1), model.predict(x, 0)).clip(
        _EDGE, 1 - _EDGE
    )
    return (at_risk * np.log(np.where(outcome, chance, 1 - chance))).sum(axis=0)


def _one_shot_ratios(inquiry: Inquiry) -> Iterator[FloatArray]:
    """The same as `means`, for the condensed coefficients. Survival is known for the uncensored."""
    for answers in inquiry.view.rounds_of(AnswerOnce):
        asked = answers.step(AnswerOnce, inquiry.site)
        if asked is None:
            return
        psi, phi = both = bases(inquiry.layout)
        of_target = asked.target_mean[:, None]
        with suppress(KeyError):  # the roots are sealed
            root = target_root(inquiry.layout, inquiry.view.facts, asked.between_targets)
            of_target = np.hstack([of_target, root])
        for arm, output in product((0, 1), (AnswerOnce.slopes, AnswerOnce.projection)):
            sent = answers.readable(output, arm).get(inquiry.site)
            survival = output is AnswerOnce.slopes
            if sent is None:
                continue
            sets = []
            for rows in (inquiry.candidates, inquiry.reference):
                used = (rows.arm == arm) & (rows.observed > 0)
                used &= rows.event | (rows.last >= inquiry.setup.intervals) | (not survival)
                y = 1.0 - rows.event[None] if survival else design(phi, rows.x)[both.mediated]
                sets.append((design(phi if survival else psi, rows.x) * used, y * used))
            condensing = both.condensing(of_target) if survival else of_target.T
            reference_x, reference_y = sets[1]
            inverse = np.linalg.pinv(reference_x @ reference_x.T)
            usual = reference_y @ reference_x.T @ inverse
            of_candidates, of_reference = (
                (condensing @ inverse @ x * (y - usual @ x)[:, None]).reshape(-1, x.shape[1])
                for x, y in sets
            )
            moved = (sent[:, : len(condensing)] - usual @ condensing.T).ravel()
            yield moved @ np.linalg.pinv(of_reference @ of_reference.T, 1e-9) @ of_candidates
