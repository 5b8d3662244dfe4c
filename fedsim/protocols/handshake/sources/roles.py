"""Who serves as each supplier of the chain, and why the others do not."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from estimators.estimand.effects import ARM_NAMES, OUTCOME
from fedsim.disclosure.outcomes import OutcomeCounts
from fedsim.errors import InputError, sites_by_text
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.federation import Warn
from fedsim.protocols.handshake.descriptions import Description
from fedsim.protocols.handshake.readiness import Readiness
from fedsim.protocols.handshake.small_cells import require_enough
from fedsim.protocols.handshake.sources.small_centres import advise_on_small_centres
from fedsim.protocols.handshake.sources.small_sites import small_pool
from fedsim.protocols.job import Job
from fedsim.study.advice import advice

WHAT_A_SOURCE_NEEDS = (
    "A source needs both arms, enough patients at each level of the mediator, and follow-up to the "
    "horizon. Use larger sites, fewer covariates, coarser levels or an earlier `followup.horizon`."
)

_WHAT_A_COHORT_NEEDS = (
    "It needs both arms, enough patients at each level of the mediator, and follow-up to the "
    "horizon."
)


@declare
@dataclass(frozen=True)
class Exclusion:
    site: str
    supplier: str
    reason: str


@declare
@dataclass(frozen=True)
class Roles:
    """`serving` holds the sites of each supplier. `pooling` names those that the study pools.

    `together` holds, for any other that has them, its sites that serve as one for being small.
    In a bootstrap draw, those in `resting` have too few patients, and their pool does without them.
    """

    serving: dict[str, tuple[str, ...]]
    pooling: tuple[str, ...]
    lost: tuple[str, ...]
    left_out: tuple[Exclusion, ...] = ()
    together: dict[str, tuple[str, ...]] = field(default_factory=dict)
    resting: dict[str, tuple[str, ...]] = field(default_factory=dict)
    is_one_cohort: bool = False

    @property
    def sites_left_out(self) -> list[str]:
        """Of any role."""
        return list(dict.fromkeys(each.site for each in self.left_out))

    @property
    def pooled(self) -> list[str]:
        """The suppliers whose sites do form a pool, which takes more than one."""
        return [supplier for supplier in self.pooling if len(self.serving[supplier]) > 1]

    @property
    def sources(self) -> list[str]:
        """The sites that serve in some role."""
        return sorted({site for sites in self.serving.values() for site in sites})

    @property
    def outcome_pool(self) -> tuple[str, ...]:
        """The outcome sources that serve as one, if any do."""
        return self.serving[OUTCOME] if OUTCOME in self.pooled else self.together.get(OUTCOME, ())

    def active(self, supplier: str) -> list[str]:
        """Those of its small sites that take part."""
        resting = self.resting.get(supplier, ())
        return [site for site in self.together.get(supplier, ()) if site not in resting]

    def alone(self, supplier: str) -> list[str]:
        """The sites that are units by themselves, as is the last one left of a small pool."""
        if supplier in self.pooled:
            return []
        small = self.together.get(supplier, ())
        last = self.active(supplier) if len(self.active(supplier)) == 1 else []
        return [site for site in self.serving[supplier] if site not in small] + last

    def without(self, site: str, supplier: str, reason: str) -> "Roles":
        if site not in self.serving[supplier]:
            return self
        rest = tuple(other for other in self.serving[supplier] if other != site)
        left_out = (*self.left_out, Exclusion(site, supplier, reason))
        return replace(self, serving=self.serving | {supplier: rest}, left_out=left_out)

    def require_sources(self, remedy: str) -> None:
        """Refuse if some role has no source, with each reason once."""
        for supplier, sites in reversed(self.serving.items()):
            if sites:
                continue
            reasons = {x.site: x.reason for x in self.left_out if x.supplier == supplier}
            if self.is_one_cohort:
                (reason,) = reasons.values()
                raise InputError(f"The cohort cannot be analysed: {reason}. {_WHAT_A_COHORT_NEEDS}")
            reasons |= dict.fromkeys(self.lost, "it was lost")
            lines = [f"- {', '.join(at)}: {text}" for text, at in sites_by_text(reasons).items()]
            raise InputError(
                "\n".join([f"No site can serve as {a_source_of(supplier)}:", *lines, remedy])
            )


def a_source_of(supplier: str) -> str:
    return f"{'an' if supplier == OUTCOME else 'a'} {supplier.replace('_', ' ')} source"


def assign_roles(
    job: Job,
    setup: Setup,
    descriptions: Mapping[str, Description],
    readiness: Mapping[str, Readiness],
    known: OutcomeCounts,
    warn: Warn,
) -> Roles:
    roles = Roles(
        serving={
            supplier: tuple(site for site in sites if site in descriptions)
            for supplier, sites in job.wanted.items()
        },
        pooling=tuple(filter(job.study.pools, job.wanted)),
        lost=tuple(site for site in job.sites if site not in descriptions),
        is_one_cohort=job.is_one_cohort,
    )
    for supplier, sites in roles.serving.items():
        stages = setup.stages_of(supplier)
        pooling = supplier in roles.pooling
        small: tuple[str, ...] = ()
        if setup.pools_small_sites and not pooling:
            small = small_pool(
                sites, stages, readiness, known if supplier == OUTCOME else OutcomeCounts()
            )
        if small:
            roles = replace(roles, together=roles.together | {supplier: small})
        for site in sites:
            ready = readiness.get(site)
            reason = (
                ready.bar(stages, pooling or site in small)
                if ready
                else descriptions[site].why_unusable
            )
            if reason:
                roles = roles.without(site, supplier, reason)
        if pooling:
            roles = _check_pool(roles, supplier, stages, readiness, warn)
    if not all(roles.serving.values()):
        small_ones = advise_on_small_centres(job, descriptions, roles.sites_left_out)
        roles.require_sources(
            WHAT_A_SOURCE_NEEDS + _advise_pooling(job, setup, readiness) + small_ones
        )
    require_enough(known, roles.outcome_pool, job)
    _check_events(roles, job, readiness, warn)
    for site in dict.fromkeys(site for supplier in roles.serving for site in roles.alone(supplier)):
        for text in readiness[site].roughness:
            warn(text, site)
    return roles


def _advise_pooling(job: Job, setup: Setup, readiness: Mapping[str, Readiness]) -> str:
    """Only if each role would then have a pool."""
    for supplier, sites in job.wanted.items():
        stages = setup.stages_of(supplier)
        able = [x for x in sites if x in readiness and not readiness[x].bar(stages, pooled=True)]
        if len(able) < 2:
            return ""
    return advice(job.study, "Or pool small sites with {}.", 'analysis.pooling = "both"')


def _check_events(roles: Roles, job: Job, readiness: Mapping[str, Readiness], warn: Warn) -> None:
    """An arm without events has a survival of 1 with no variance, whatever the mediator."""
    variables = job.study.variables
    sites = roles.serving[OUTCOME]
    remedy = "Check `variables.event_value`, or choose a later `followup.horizon`"
    for arm, name in enumerate(ARM_NAMES):
        lacking = [site for site in sites if not readiness[site].arms_with_events[arm]]
        what = (
            f"the {name} arm of '{variables.treatment}' has no events in '{variables.event}' by "
            "the horizon"
        )
        if len(lacking) == len(sites):
            raise InputError(
                f"{job.about(sites)}: {what}, so its survival cannot be estimated. {remedy}."
            )
        for site in (site for site in lacking if site in roles.alone(OUTCOME)):
            pool = advice(job.study, "Or pool with {}.", 'analysis.pooling = "outcome"')
            text = f"{what}, so its own estimates show too little uncertainty. {remedy}.{pool}"
            warn(text.rstrip("."), site, serious=True)


def _check_pool(
    roles: Roles, supplier: str, stages: list[int], readiness: Mapping[str, Readiness], warn: Warn
) -> Roles:
    """A pool of one must be able to serve alone. Any pool needs a site with both arms."""
    members = {site: readiness[site] for site in roles.serving[supplier]}
    randomised = any(min(ready.arm_rows) for ready in members.values())
    for site, ready in members.items():
        reason = ready.bar(stages, pooled=False)
        if reason and (len(members) == 1 or not randomised):
            roles = roles.without(site, supplier, reason)
        elif not min(ready.arm_rows):
            warn("it has one arm only, so pooling compares it with other sites", site, serious=True)
    return roles
