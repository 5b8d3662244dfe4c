"""One replicate of a leakage study: run it, let every reader loose, and score them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from estimators.cohort import Column, history
from estimators.estimand.layout import Layout
from estimators.learners.base import CannotFitError
from experiments.leaks import membership, recovery
from experiments.leaks.noisy_sums import noisy_sums
from experiments.leaks.population import Frames, Population, encoded, joined, stand_in
from experiments.leaks.views import TappedRun, View, run_tapped
from experiments.running.experiment import Cell
from experiments.running.replicate import deployment_of, failure
from fedsim.errors import FedsimError
from fedsim.intake.cohort.encoding import Encoded
from fedsim.intake.instructions import PublicDomains
from fedsim.protocols.findings import Findings
from fedsim.protocols.private.steps.rows import PrivateRows

COORDINATOR = "coordinator"
PEER = "peer site"
PUBLIC = "reader of results"
ANY_READER = "any"

Row = dict[str, Any]

_CHANCE = 1e-8  # roughly, that a wild guess matches one patient
_NEAR = 0.01  # standard deviations


def run_trial(cell: Cell, index: int, sizes: Sequence[int]) -> list[Row]:
    """A row for each party, source and reader; or one with the cause of a failure."""
    head = {"cell": cell.name, "replicate": index}
    try:
        population = Population.draw(cell, index, sizes)
        if cell.study.privacy.epsilon is not None:
            return [head | row for row in _private_trial(cell, index, population)]
        return [head | row for row in _Trial(cell, index, population).rows()]
    except Exception as error:  # a user's scenario may raise anything
        return [head | failure(error)]


def auc(scores: FloatArray, members: int) -> float:
    """The chance that a member, who comes first in `scores`, outranks an outsider."""
    from scipy.stats import rankdata

    ranks = rankdata(scores)[:members]
    return float((ranks.mean() - (members + 1) / 2) / (len(scores) - members))


def matched(
    guesses: Iterable[FloatArray], rows: FloatArray, others: FloatArray, columns: Sequence[Column]
) -> BoolArray:
    """Which `rows` a guess has every continuous covariate of, where none of `others` has those too.

    The fewer such covariates, the nearer a guess must be, so that luck does not count.
    """
    from scipy.spatial import KDTree

    continuous = [column.continuous for column in columns]
    found = np.vstack([rows[:0], *guesses])[:, continuous]
    found = found[np.isfinite(found).all(axis=1)]
    if not found.size:
        return np.zeros(len(rows), dtype=bool)
    near = min(_CHANCE ** (1 / sum(continuous)), _NEAR)
    own = rows[:, continuous]
    guessed, shared = (
        KDTree(x).query(own, p=np.inf)[0] < near for x in (found, others[:, continuous])
    )
    return guessed & ~shared


def _private_trial(cell: Cell, index: int, population: Population) -> Iterator[Row]:
    """Whatever a peer or a reader of results has, the coordinator worked out from what it has."""
    view = run_tapped(deployment_of(cell, index, population.members)).coordinator
    domains = view.facts[PublicDomains.__name__].covariates
    columns = [Column(each.name, "covariate", each.levels is None) for each in domains]
    for site, members in population.members.items():
        frames = members, population.outsiders[site], population.reference[site]
        own, others = (
            stand_in(site, x, view.facts).get(PrivateRows).covariates.T for x in frames[:2]
        )
        own = np.nan_to_num(own)
        others = np.nan_to_num(others)
        found = matched(recovery.bare_values(view, own, columns), own, others, columns)
        scores = noisy_sums(view, site, *frames)
        head = {"party": COORDINATOR, "site": site, "patients": len(own)}
        yield head | {"reader": ANY_READER, "recovered": int(found.sum())}
        yield head | {"reader": "noisy sums", "auc": auc(np.concatenate(scores), len(own))}


class _Trial:
    def __init__(self, cell: Cell, index: int, population: Population) -> None:
        self._cell = cell
        self._index = index
        self._population = population
        self._run = run_tapped(deployment_of(cell, index, population.members))
        findings = self._run.conclusion.findings
        assert isinstance(findings, Findings)
        self._layout, self._facts = findings.layout, self._run.coordinator.facts
        self._columns = history(self._layout.columns, 0)
        # A reader that lacks the models can fit its own, on other rows of the same population.
        self._rehearsal = self._rerun(
            {s: population.reference[s].head(len(rows)) for s, rows in population.members.items()}
        )

    def rows(self) -> Iterator[Row]:
        sources = self._layout.sources
        guesses = {
            name: list(read(self._run.coordinator)) for name, read in recovery.READERS.items()
        }
        for site in dict.fromkeys([*sources, *self._layout.targets]):
            members, outsiders, reference = (
                encoded(site, frames[site], self._facts)
                for frames in (
                    self._population.members,
                    self._population.outsiders,
                    self._population.reference,
                )
            )
            peers = [*reversed(sources), *self._layout.targets]
            peer = next((other for other in peers if other != site), site)
            by_party = {COORDINATOR: self._run.coordinator, PEER: self._run.sites[peer]}
            own, others = (
                rows.x[: len(self._columns)].T for rows in (members, joined(outsiders, reference))
            )
            for party, view in by_party.items():
                head = {"party": party, "site": site, "patients": len(members)}
                tried = {
                    **(guesses if party == COORDINATOR else {}),
                    "bare values": recovery.bare_values(view, own, self._columns),
                }
                yield from (head | row for row in self._recovered(tried, own, others))
                inquiry = membership.Inquiry(view, site, joined(members, outsiders), reference)
                for reader, scores in self._scores(inquiry).items():
                    yield head | {"reader": reader, "auc": auc(scores, len(members))}
            if site == sources[self._index % len(sources)]:
                head = {"party": PUBLIC, "site": site, "patients": len(members)}
                tried = {"two results": self._without_one_patient(site)}
                yield from (head | row for row in self._recovered(tried, own, others))

    def _recovered(
        self, guesses: dict[str, Any], own: FloatArray, others: FloatArray
    ) -> Iterator[Row]:
        found = {name: matched(each, own, others, self._columns) for name, each in guesses.items()}
        found[ANY_READER] = np.any(list(found.values()), axis=0)
        for reader, recovered in found.items():
            yield {"reader": reader, "recovered": int(recovered.sum())}

    def _scores(self, inquiry: membership.Inquiry) -> dict[str, FloatArray]:
        means = membership.means(inquiry)
        models = membership.models(inquiry)
        found = {
            "means": means,
            "models": models,
            "means and models": None if means is None or models is None else means + models,
        }
        leverages = self._leverages(inquiry.view, inquiry.site)
        found |= {f"cross-products, {name}": scores for name, scores in leverages.items()}
        return {reader: scores for reader, scores in found.items() if scores is not None}

    def _leverages(self, view: View, site: str) -> dict[str, FloatArray]:
        if site not in self._layout.sources or not view.rounds:
            return {}
        population = self._population
        stand_ins = []
        rehearsed = self._rehearsal.sites.get(site) if self._rehearsal else None
        for facts in (each.facts for each in (view, rehearsed) if each):
            if facts[Layout.__name__].shape == self._layout.shape:
                both = (
                    encoded(site, frames[site], facts)
                    for frames in (population.members, population.outsiders)
                )
                frame = population.outsiders[site]
                rows = stand_in(site, frame, facts).get(Encoded)
                rows = replace(rows, cohort=joined(*both), missed=[])
                stand_ins.append(stand_in(site, frame, facts, encoded=rows))
        with suppress(CannotFitError):
            return membership.cross_products(view, site, stand_ins)
        return {}

    def _without_one_patient(self, site: str) -> recovery.Guesses:
        members = self._population.members
        rows = members[site].reset_index(drop=True)
        second = self._rerun(members | {site: rows.drop(rows.dropna().index[:1])})
        if second is not None:
            target = reduce(
                joined, (encoded(x, members[x], self._facts) for x in self._layout.targets)
            )
            yield from recovery.two_results(self._run.conclusion, second.conclusion, target)

    def _rerun(self, frames: Frames) -> TappedRun | None:
        """The same study on other rows, without the bootstrap; None if it fails on them."""
        study = self._cell.study
        analysis = study.analysis.model_copy(update={"bootstrap": 0})
        cell = replace(self._cell, study=study.model_copy(update={"analysis": analysis}))
        with suppress(FedsimError):
            return run_tapped(deployment_of(cell, self._index, frames))
        return None
