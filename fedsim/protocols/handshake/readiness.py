"""What the sites say in the second round: the stages that they can serve."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from estimators.arrays import BoolArray
from estimators.estimand.anchors import EVENTS_FOR_EACH_OF_MIN_CELL
from estimators.estimand.effects import OUTCOME
from estimators.estimand.layout import EventCounts
from estimators.learners.consensus import TermEvidence, agree_on_terms
from estimators.nuisances.fitted import NuisanceKey
from estimators.nuisances.strata import columns_with_arm
from estimators.variance.covariance import unpack
from fedsim.intake.instructions import Reading
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.phases import Setbacks
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.steps import Step
from fedsim.protocols.handshake.common_ground import AgreedTerms, CommonGround, MediatorMoments
from fedsim.protocols.handshake.hindsight import hindsight_caution
from fedsim.protocols.handshake.steps.events import CountEventsByTime
from fedsim.protocols.handshake.steps.evidence import SumEvidence, SumMediatorMoments
from fedsim.protocols.handshake.steps.prepare import Prepare
from fedsim.protocols.handshake.steps.timing import CheckTiming
from fedsim.protocols.job import Job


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


def prepare(
    federation: Federation,
    job: Job,
    reading: Reading,
    setup: Setup,
    sites: Collection[str],
    summing: Mapping[str, Sequence[str]],
) -> tuple[dict[str, Readiness], CommonGround]:
    """`summing` has, by supplier, the sources that add to sums; or for `check`, nothing."""
    federation.publish(setup if federation.sends_code else setup.without_learners())
    sources = {role: tuple(x for x in own if x in sites) for role, own in summing.items()}
    followed = sources.get(OUTCOME, ())
    sources = sources if job.study.federation.protocol == "full" else {}  # which learn together
    steps: list[Step] = [Prepare()]
    if setup.resample is None:
        steps.append(CheckTiming(sources.get(OUTCOME, ())))
    if sources and setup.with_consensus:
        steps.append(SumEvidence(sources))
    may_pool = setup.may_share_models and len(sources.get(OUTCOME, ())) > 1
    if may_pool and any(spec.balances_pools for spec in setup.specs):
        steps.append(SumMediatorMoments(sources[OUTCOME]))
    if followed and setup.intervals > 1:
        steps.append(CountEventsByTime(followed))
    replies = federation.ask(tuple(steps), sites)
    _warn_of_hindsight(federation, replies, reading, setup)
    common = CommonGround(
        _agreed_terms(replies, setup), _mediator_moments(replies), _event_counts(replies)
    )
    federation.publish(common.terms, to={site for own in sources.values() for site in own})
    return _readiness(replies), common


def _warn_of_hindsight(
    federation: Federation, replies: Replies, reading: Reading, setup: Setup
) -> None:
    """Of what the sites see only together."""
    if not replies.keys(CheckTiming.log_ranks):
        return
    for column, sums in zip(setup.columns, replies.sum(CheckTiming.log_ranks), strict=True):
        text = hindsight_caution(sums, column, reading)
        if text and text not in federation.cautions:
            federation.warn(f"Over all sources, {text}.", serious=True)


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


def _event_counts(replies: Replies) -> EventCounts | None:
    min_cell = max(replies.min_cells().values())
    if min_cell == 1 or not replies.keys(CountEventsByTime.events):
        return None
    by_interval = np.pad(replies.sum(CountEventsByTime.events), ((0, 0), (0, 0), (1, 0)))
    return EventCounts(by_interval.cumsum(axis=-1), EVENTS_FOR_EACH_OF_MIN_CELL * min_cell)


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


def _readiness(replies: Replies) -> dict[str, Readiness]:
    alone = replies.gather_all(Prepare.barred_alone)
    from_pool = replies.gather_all(Prepare.barred_from_pool)
    arm_rows = replies.gather_all(Prepare.arm_rows)
    seen = replies.gather_all(Prepare.outcomes_seen)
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
            arm_rows=tuple(int(arm_rows[site].get(arm, 0)) for arm in (0, 1)),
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


def after_setbacks(readiness: Mapping[str, Readiness], setbacks: Setbacks) -> dict[str, Readiness]:
    """With what an earlier attempt showed, that the sites could not foresee."""
    found = dict(readiness)
    for site in setbacks.without_subgroups.keys() & found.keys():
        found[site] = replace(found[site], subgroups=(False,) * len(found[site].subgroups))
    for site in setbacks.thin.keys() & found.keys():
        barred = dict.fromkeys(found[site].barred_alone, setbacks.thin[site])
        found[site] = replace(found[site], barred_alone=barred, barred_from_pool=barred)
    return found
