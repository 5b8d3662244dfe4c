"""What the sites say in the second round: the stages that they can serve."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from estimators.arrays import BoolArray
from estimators.nuisances.fitted import NuisanceKey
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.phases import Setbacks
from fedsim.protocols.handshake.steps.prepare import Prepare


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


def prepare(federation: Federation, setup: Setup, sites: Iterable[str]) -> dict[str, Readiness]:
    federation.publish(setup)
    replies = federation.ask(Prepare(), sites)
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
