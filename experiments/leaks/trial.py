"""One replicate of a leakage study: run it, let every reader loose, and score them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import Any, cast

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Cohort, Column, history
from estimators.estimand.layout import Layout
from estimators.learners.base import CannotFitError
from experiments.leaks import guarantee, guessing, keys, membership, real_sites, recovery
from experiments.leaks.claims import Claim, Claims, matched, recovered
from experiments.leaks.noisy_sums import noisy_sums
from experiments.leaks.planted import planted_rows
from experiments.leaks.population import (
    Frames,
    Population,
    encoded,
    joined,
    population_of,
    stand_in,
)
from experiments.leaks.views import COORDINATOR, PEER, PUBLIC, TappedRun, View, Wiretap, run_tapped
from experiments.running.experiment import Cell
from experiments.running.replicate import deployment_of, failure
from fedsim.errors import FedsimError
from fedsim.intake.cohort.encoding import Encoded
from fedsim.intake.instructions import PublicDomains
from fedsim.kernel.supplies import SharedState
from fedsim.protocols.findings import Findings
from fedsim.protocols.private.steps.rows import PrivateRows
from fedsim.run.deployment import Deployment

ANY_READER = "any"
_PLANTED_EVERY = 4  # replicates, since each planted case takes a run of its own

Row = dict[str, Any]


def run_trial(cell: Cell, index: int, sizes: Sequence[int]) -> list[Row]:
    """A row for each party, source and reader; or one with the cause of a failure."""
    head = {"cell": cell.name, "replicate": index}
    try:
        population = population_of(cell, index, sizes)
        if cell.study.privacy.epsilon is not None:
            return [head | row for row in _private_trial(cell, index, population)]
        rows = list(LeakageTrial(partial(deployment_of, cell, index), population).rows())
        if index % _PLANTED_EVERY == 0:
            rows += planted_rows(cell, index, population.reference)
        if index == 0:
            rows += _at_a_real_site(cell, population)
        return [head | row for row in rows]
    except Exception as error:  # a user's scenario may raise anything
        return [head | failure(error)]


def auc(scores: FloatArray, members: int) -> float:
    """The chance that a member, who comes first in `scores`, outranks an outsider."""
    from scipy.stats import rankdata

    ranks = rankdata(scores)[:members]
    return float((ranks.mean() - (members + 1) / 2) / (len(scores) - members))


def _at_a_real_site(cell: Cell, population: Population) -> Iterator[Row]:
    """Count the breaches at the first source, which do not depend on the draw."""
    site = deployment_of(cell, 0, population.members).job.sources[0]
    head = {"party": COORDINATOR, "site": site, "patients": len(population.members[site])}
    for reader, count in real_sites.breaches(site, population.members, cell.study).items():
        yield head | {"reader": reader, "breaches": count}


def _private_trial(cell: Cell, index: int, population: Population) -> Iterator[Row]:
    """Whatever a peer or a reader of results has, the coordinator worked out from what it has.

    A breach of the guarantee does not depend on the draw, so only the first replicate tries those.
    """
    deployment = deployment_of(cell, index, population.members)
    tap = Wiretap()
    view = run_tapped(deployment, tap=tap).coordinator
    domains = view.facts[PublicDomains.__name__].covariates
    columns = [Column(each.name, "covariate", each.levels is None) for each in domains]
    for site, members in population.members.items():
        frames = members, population.outsiders[site], population.reference[site]
        own, others = (
            stand_in(site, x, view.facts).get(PrivateRows).covariates.T for x in frames[:2]
        )
        own = np.nan_to_num(own)
        others = np.nan_to_num(others)
        seen = [claim.values for claim in recovery.bare_values(view, own, columns)]
        found = matched(np.vstack([own[:0], *seen]), own, others, columns)
        scores = noisy_sums(view, site, *frames)
        head = {"party": COORDINATOR, "site": site, "patients": len(own)}
        yield head | {"reader": ANY_READER, "recovered": int(found.sum())}
        yield head | {"reader": "noisy sums", "auc": auc(np.concatenate(scores), len(own))}
        if index == 0 and site == deployment.job.sources[0]:
            for reader, count in guarantee.breaches(site, members, cell.study, tap).items():
                yield head | {"reader": reader, "breaches": count}


class LeakageTrial:
    """`deploy` sets the study up on some tables. The members' run keeps its keys as a real one."""

    def __init__(self, deploy: Callable[[Frames], Deployment], population: Population) -> None:
        self._deploy = deploy
        self._population = population
        deployment = deploy(population.members)
        self._deployment = replace(deployment, job=replace(deployment.job, simulated=False))
        self._under_one_mask: dict[str, list[Claim]] = {}
        self._run = run_tapped(self._deployment, self._ask_again)
        self._layout = cast(Findings, self._run.conclusion.findings).layout
        self._facts = self._run.coordinator.facts
        self._members = self._encoded(population.members)
        self._outsiders = self._encoded(population.outsiders)
        self._reference = self._encoded(population.reference)
        # A reader that lacks the models can fit its own, on other rows of the same population.
        reruns = ((self._rerun(frames), frames) for frames in population.rehearsals)
        self._rehearsals = [(run, frames) for run, frames in reruns if run]

    def rows(self) -> Iterator[Row]:
        view = self._run.coordinator
        claims = {name: list(read(view)) for name, read in recovery.READERS.items()}
        for site in self._layout.sites:
            peers = [*reversed(self._layout.sources), *self._layout.targets]
            peer = self._run.sites[next((other for other in peers if other != site), site)]
            yield from self._of_party(COORDINATOR, view, site, claims)
            yield from self._of_party(PEER, peer, site, {})
            opened = keys.parts_opened(view, site)
            yield self._head(COORDINATOR, site) | {"reader": "kept keys", "opened": opened}
        site = self._layout.sources[0]
        yield from self._recovered(PUBLIC, site, {"two results": self._without_one_patient(site)})
        yield from self._guessed()

    def _head(self, party: str, site: str) -> Row:
        return {"party": party, "site": site, "patients": len(self._members[site])}

    def _encoded(self, frames: Frames, facts: Mapping[Any, Any] | None = None) -> dict[str, Cohort]:
        facts = facts or self._facts
        return {site: encoded(site, frames[site], facts) for site in facts[Layout.__name__].sites}

    def _ask_again(self, tap: Wiretap) -> None:
        for site in tap.view.facts[Layout.__name__].sources[:1]:
            newcomer = self._population.outsiders[site].dropna().head(1)
            self._under_one_mask[site] = list(
                keys.reused_mask(tap, self._deployment, site, newcomer)
            )

    def _of_party(
        self, party: str, view: View, site: str, claims: Mapping[str, Iterable[Claim]]
    ) -> Iterator[Row]:
        members = self._members[site]
        columns = history(self._layout.columns, 0)
        bare = recovery.bare_values(view, members.x[: len(columns)].T, columns)
        yield from self._recovered(party, site, {**claims, "bare values": bare})
        candidates = joined(members, self._outsiders[site])
        inquiry = membership.Inquiry(view, site, candidates, self._reference[site])
        for reader, scores in self._scores(inquiry).items():
            yield self._head(party, site) | {"reader": reader, "auc": auc(scores, len(members))}

    def _recovered(
        self, party: str, site: str, claims: Mapping[str, Iterable[Claim]]
    ) -> Iterator[Row]:
        columns = self._layout.columns
        others = joined(self._outsiders[site], self._reference[site])
        found = {
            name: recovered(own, site, self._members, others, columns)
            for name, own in claims.items()
        }
        counts = {name: int(each.sum()) for name, each in found.items()}
        counts[ANY_READER] = int(np.any(list(found.values()), axis=0).sum())
        if party == COORDINATOR and site in self._under_one_mask:  # its patient is a newcomer
            said = self._under_one_mask[site]
            newcomer = recovered(said, site, self._outsiders, self._reference[site], columns)
            counts["reused masks"] = int(newcomer.sum())
            counts[ANY_READER] += counts["reused masks"]
        for reader, count in counts.items():
            yield self._head(party, site) | {"reader": reader, "recovered": count}

    def _guessed(self) -> Iterator[Row]:
        """Against the commoner answer among the events of the patient's site and arm."""
        rehearsed = [
            (run, self._encoded(frames, run.coordinator.facts))
            for run, frames in self._rehearsals
            if run.coordinator.facts[Layout.__name__].columns == self._layout.columns
        ]
        pooled = reduce(joined, (self._reference[site] for site in self._layout.sources))
        for name, holds in guessing.attributes(self._layout, pooled).items():
            for reader, guesser in guessing.GUESSERS.items():
                cases = partial(guessing.cases, guesser, holds, self._reference)
                sites, own = cases(self._run, self._members)
                known = [cases(*each)[1] for each in rehearsed]
                known = [each for each in known if each.clues.shape[1:] == own.clues.shape[1:]]
                if not known or not len(sites):
                    continue
                training = guessing.Trained(*map(np.concatenate, zip(*known, strict=True)))
                is_right = guessing.guesses(training, own.clues, own.prior) == own.truth
                for site in dict.fromkeys(sites):
                    here = sites == site
                    yield self._head(guesser.party, site) | {
                        "reader": f"{reader}, for the {name}",
                        "guessed": int(here.sum()),
                        "right": int(is_right[here].sum()),
                        "right_without": int(((own.prior > 0) == own.truth)[here].sum()),
                    }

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
        rehearsed = (run.sites.get(site) for run, _ in self._rehearsals)
        alike = next((each for each in rehearsed if each and self._has_same_estimates(each)), None)
        for facts in (each.facts for each in (view, alike) if each):
            if Layout.__name__ in facts:
                layout = replace(facts[Layout.__name__], hazard_terms=self._layout.hazard_terms)
                facts = SharedState(facts | {Layout.__name__: layout})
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

    def _has_same_estimates(self, view: View) -> bool:
        """Say whether a run on other rows came to the same pairs, and the same points of curves."""
        layout = view.facts.get(Layout.__name__)
        own = self._layout
        return layout is not None and (layout.shape, layout.horizons) == (own.shape, own.horizons)

    def _without_one_patient(self, site: str) -> Claims:
        members = self._population.members
        rows = members[site].reset_index(drop=True)
        second = self._rerun(members | {site: rows.drop(rows.dropna().index[:1])})
        if second is not None:
            target = reduce(joined, (self._members[x] for x in self._layout.targets))
            yield from recovery.two_results(self._run.conclusion, second.conclusion, target)

    def _rerun(self, frames: Frames) -> TappedRun | None:
        """The same study on other rows, without the bootstrap; None if it fails on them."""
        with suppress(FedsimError):
            deployment = self._deploy(frames)
            study = deployment.job.study
            analysis = study.analysis.model_copy(update={"bootstrap": 0})
            job = replace(deployment.job, study=study.model_copy(update={"analysis": analysis}))
            return run_tapped(replace(deployment, job=job))
        return None
