"""What the sites say in the second round: the stages that they can serve."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import BoolArray
from estimators.estimand.effects import OUTCOME
from estimators.learners.consensus import TermEvidence, agree_on_terms
from estimators.nuisances.fitted import NuisanceKey
from estimators.nuisances.strata import columns_with_arm
from estimators.variance.covariance import unpack
from fedsim.disclosure.counts import FEW, about
from fedsim.disclosure.outcomes import OWNER_MAY_LOWER, OutcomeCounts
from fedsim.errors import InputError
from fedsim.intake.instructions import FollowUpPlan, Reading
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.phases import Setbacks
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.steps import Step
from fedsim.protocols.handshake.common_ground import AgreedTerms, CommonGround, MediatorMoments
from fedsim.protocols.handshake.reading import plan_of
from fedsim.protocols.handshake.small_cells import counts_by_cell, describe_cell
from fedsim.protocols.handshake.steps.evidence import SumEvidence, SumMediatorMoments
from fedsim.protocols.handshake.steps.outcomes import (
    CountEventsByTime,
    CountOutcomesInSubgroups,
    cells_in_subgroups,
)
from fedsim.protocols.handshake.steps.prepare import Prepare
from fedsim.protocols.handshake.steps.timing import CheckTiming
from fedsim.protocols.job import Job
from fedsim.study.advice import advice
from fedsim.study.schema import Study

_WITHDRAWN = (
    "sums with and without it would show a few patients with some outcome, its own or those of a "
    "site that has left"
)


@declare
@dataclass(frozen=True, eq=False)
class Readiness:
    """By stage, why the site is barred; the reason is empty where it can serve."""

    patients: int
    barred_alone: dict[int, str]
    barred_from_pool: dict[int, str]
    arm_rows: tuple[int, ...]
    events_on_grid: bool
    arms_with_events: tuple[bool, ...]
    outcomes_seen: dict[NuisanceKey, BoolArray]
    marginal: dict[int, bool]  # these two are given only where small sites may be pooled
    can_lead_pool: dict[int, bool]
    roughness: tuple[str, ...]  # why its own intervals would be rough
    subgroups: tuple[bool, ...]  # which of them it can give sums for
    total_weight: float | None  # these two are given only where rows may be weighted
    arm_weights: tuple[float, ...]
    has_missed: bool  # some of its patients stand for others who missed a block

    def bar(self, stages: Iterable[int], pooled: bool) -> str:
        """The first reason why it cannot serve all of some stages."""
        reasons = self.barred_from_pool if pooled else self.barred_alone
        return next((reasons[stage] for stage in stages if reasons[stage]), "")


def publish_setup(federation: Federation, setup: Setup) -> None:
    """Tell the sites the codings and the models. A real site builds its own learners."""
    federation.publish(setup if federation.sends_code else setup.without_learners())


def prepare(
    federation: Federation,
    job: Job,
    reading: Reading,
    setup: Setup,
    sites: Collection[str],
    summing: Mapping[str, Sequence[str]],
    known: OutcomeCounts,
) -> tuple[dict[str, Readiness], CommonGround]:
    """`summing` has, by supplier, the sources that add to sums; or for `check`, nothing."""
    federation.publish(known)
    sources = {role: tuple(x for x in own if x in sites) for role, own in summing.items()}
    followed = sources.get(OUTCOME, ())
    sources = sources if job.study.federation.protocol == "full" else {}  # which learn together
    steps: list[Step] = [Prepare()]
    if setup.resample is None:
        steps.append(CheckTiming())
    if sources and setup.with_consensus:
        steps.append(SumEvidence(sources))
    may_pool = setup.may_share_models and len(sources.get(OUTCOME, ())) > 1
    if may_pool and any(spec.balances_pools for spec in setup.specs):
        steps.append(SumMediatorMoments(sources[OUTCOME]))
    is_main = bool(followed) and setup.resample is None and not reading.paper_preset
    if is_main and job.study.analysis.curves and len(setup.horizons) > 1:
        steps.append(CountEventsByTime(followed))
    if is_main and setup.subgroups:
        steps.append(CountOutcomesInSubgroups(followed))
    replies = federation.ask(tuple(steps), sites)
    has_events = replies.keys(CountEventsByTime.events) and max(replies.min_cells().values()) > 1
    common = CommonGround(
        _agreed_terms(replies, setup),
        _mediator_moments(replies),
        replies.sum(CountEventsByTime.events) if has_events else None,
        _with_subgroups(known, replies, plan_of(job.study)),
    )
    federation.publish(common.terms, to={site for own in sources.values() for site in own})
    return _barred_by_small_cells(_readiness(replies, known), known, setup, job), common


def _with_subgroups(known: OutcomeCounts, replies: Replies, plan: FollowUpPlan) -> OutcomeCounts:
    """Add the subgroups' cells. One is small if it is so in any imputation."""
    by_site = replies.gather(CountOutcomesInSubgroups.outcomes_in_subgroups)
    if not by_site:
        return known
    least = {
        site: np.where((each == FEW).any(axis=1), FEW, each.min(axis=1)).ravel()
        for site, each in by_site.items()
    }
    subgroups = range(len(next(iter(by_site.values()))))
    cells = [replace(x, subgroup=number) for number in subgroups for x in cells_in_subgroups(plan)]
    counts = known.counts | counts_by_cell(cells, least)
    return replace(known, counts=counts, min_cells=replies.min_cells())


def _barred_by_small_cells(
    readiness: Mapping[str, Readiness], known: OutcomeCounts, setup: Setup, job: Job
) -> dict[str, Readiness]:
    """Bar each site with a small cell from serving alone as an outcome source."""
    found = dict(readiness)
    stages = setup.stages_of(OUTCOME)
    for site, ready in readiness.items():
        cells = known.too_small([site])
        if not cells or ready.bar(stages, pooled=False):
            continue
        reason = describe_cell(cells[0], known.min_cells[site], job)
        if not (
            setup.may_share_models or job.study.analysis.small_sites or site in known.withdrawn
        ):
            raise InputError(
                f"Site {site}: {reason}, so it cannot serve alone. Leaving it out would select "
                f"sites by their outcomes.{_how_to_pool(job.study)} {OWNER_MAY_LOWER}"
            )
        found[site] = replace(
            ready, barred_alone=ready.barred_alone | dict.fromkeys(stages, reason)
        )
    return found


def _how_to_pool(study: Study) -> str:
    is_one_shot = study.federation.protocol == "oneshot"
    line = 'federation.protocol = "full"' if is_one_shot else 'analysis.small_sites = "pool"'
    return advice(study, "To pool it with another, set {}.", line)


def _agreed_terms(replies: Replies, setup: Setup) -> AgreedTerms:
    evidence = {
        nuisance: TermEvidence(
            columns_with_arm(nuisance, setup.columns),
            replies.sum(SumEvidence.scores, nuisance),
            unpack(replies.sum(SumEvidence.information, nuisance)),
        )
        for nuisance in setup.with_consensus
        if len(replies.patients(SumEvidence.scores, nuisance)) > 1
    }
    return AgreedTerms(agree_on_terms(evidence))


def _mediator_moments(replies: Replies) -> dict[int, MediatorMoments]:
    found = {}
    for depth in replies.keys(SumMediatorMoments.totals):
        patients = replies.patients(SumMediatorMoments.totals, depth)
        squares = unpack(replies.sum(SumMediatorMoments.within, depth))
        found[depth] = MediatorMoments(
            squares / sum(count - 1 for count in patients.values()),
            patients,
            replies.gather(SumMediatorMoments.totals, depth),
        )
    return found


def _readiness(replies: Replies, known: OutcomeCounts) -> dict[str, Readiness]:
    alone = replies.gather_all(Prepare.barred_alone)
    from_pool = replies.gather_all(Prepare.barred_from_pool)
    arm_rows = replies.gather(Prepare.arm_rows)
    seen = replies.gather_all(Prepare.outcomes_seen)
    for key in replies.keys(Prepare.outcomes_seen_in_pool):
        occurs = replies.sum(Prepare.outcomes_seen_in_pool, key) > 1e-6
        for own in (seen[site] for site in known.pooled if key in seen.get(site, ())):
            own[key] = np.array([own[key][0], np.broadcast_to(occurs, own[key][0].shape)])
    on_grid = replies.gather(Prepare.events_on_grid)
    failed = replies.gather(Prepare.arms_with_events)
    rough = replies.gather(Prepare.rough)
    marginal, leading = map(replies.gather_all, (Prepare.marginal, Prepare.can_lead_pool))
    subgroups = replies.gather(Prepare.subgroups)
    total_weight = replies.gather(Prepare.total_weight)
    arm_weights = replies.gather(Prepare.arm_weights)
    has_missed = replies.gather(Prepare.has_missed)
    return {
        site: Readiness(
            patients=int(patients),
            barred_alone={stage: reason for stage, (reason,) in alone[site].items()},
            barred_from_pool={stage: reason for stage, (reason,) in from_pool[site].items()},
            arm_rows=tuple(about(arm_rows[site])[:, 0].tolist()) if site in arm_rows else (0, 0),
            events_on_grid=bool(on_grid.get(site, True)),
            arms_with_events=tuple(map(bool, failed.get(site, (False, False)))),
            outcomes_seen=seen[site],
            marginal={stage: bool(flag) for stage, flag in marginal[site].items()},
            can_lead_pool={stage: bool(flag) for stage, flag in leading[site].items()},
            roughness=rough.get(site, ()),
            subgroups=tuple(map(bool, subgroups.get(site, ()))),
            total_weight=float(total_weight[site]) if site in total_weight else None,
            arm_weights=tuple(map(float, arm_weights.get(site, ()))),
            has_missed=bool(has_missed.get(site, False)),
        )
        for site, patients in replies.gather(Prepare.patients).items()
    }


def after_setbacks(
    readiness: Mapping[str, Readiness], setbacks: Setbacks, withdrawn: Collection[str] = ()
) -> dict[str, Readiness]:
    """With what an earlier attempt showed, that the sites could not foresee."""
    found = dict(readiness)
    for site in setbacks.without_subgroups.keys() & found.keys():
        found[site] = replace(found[site], subgroups=(False,) * len(found[site].subgroups))
    reasons = dict.fromkeys(withdrawn, _WITHDRAWN) | setbacks.thin
    for site in reasons.keys() & found.keys():
        barred = dict.fromkeys(found[site].barred_alone, reasons[site])
        found[site] = replace(found[site], barred_alone=barred, barred_from_pool=barred)
    return found
