"""The first two rounds: describe the data, agree on their coding, and give out roles."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from estimators.estimand.effects import estimands_of
from fedsim.errors import InputError, raise_all
from fedsim.intake.instructions import Reading
from fedsim.intake.setup import Coding, Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.federation import Federation, Warn
from fedsim.kernel.coordinator.phases import Setbacks
from fedsim.kernel.steps import Step
from fedsim.protocols.handshake.codings import CodingRules, agree_codings
from fedsim.protocols.handshake.common_ground import CommonGround
from fedsim.protocols.handshake.copies import warn_of_copies
from fedsim.protocols.handshake.descriptions import Description, describe, problems_in
from fedsim.protocols.handshake.early_events import warn_of_early_events
from fedsim.protocols.handshake.idle import idle_in_models
from fedsim.protocols.handshake.readiness import Readiness, after_setbacks, prepare, publish_setup
from fedsim.protocols.handshake.reading import publish_reading
from fedsim.protocols.handshake.reversals import warn_of_reversed_codes
from fedsim.protocols.handshake.small_cells import settle_small_cells
from fedsim.protocols.handshake.sources.equal_weights import warn_of_equal_weights
from fedsim.protocols.handshake.sources.roles import Roles, assign_roles
from fedsim.protocols.handshake.sources.subgroups import subgroups_of
from fedsim.protocols.handshake.steps.prepare import Prepare
from fedsim.protocols.handshake.weight_scales import weight_scales
from fedsim.protocols.job import Job
from fedsim.study.advice import advice
from fedsim.study.idle import idle_settings
from fedsim.study.presets import (
    DataShape,
    build_specifications,
    missed_depend_on_outcome,
    rounds_are_merged,
    small_sites_are_pooled,
)
from fedsim.study.schema import Study
from fedsim.study.timeline import timeline_of

_ONE_SHOT_ROUNDS = 4  # the two of this handshake, one for the target, and one for the sources

Schedule = Callable[[Job, Setup, Collection[str], Collection[str]], list[type[Step]]]
"""The steps after the handshake, given the suppliers that are one pool, and those that have one."""


@declare
@dataclass(frozen=True, eq=False)
class Agreement:
    reading: Reading
    descriptions: dict[str, Description]
    setup: Setup
    readiness: dict[str, Readiness]
    roles: Roles
    common: CommonGround

    @property
    def targets(self) -> list[str]:
        """Those of the target's sites that have enough rows, and were not lost."""
        return [site for site in self.reading.targets if site in self.readiness]


def handshake(
    federation: Federation, job: Job, setbacks: Setbacks, schedule: Schedule
) -> Agreement:
    reading = publish_reading(federation, job)
    sites = [site for site in job.sites if site not in setbacks.lost]
    descriptions = describe(federation, job, sites)
    return agree(federation, job, reading, descriptions, schedule, setbacks, job.wanted)


def agree(
    federation: Federation,
    job: Job,
    reading: Reading,
    descriptions: dict[str, Description],
    schedule: Schedule,
    setbacks: Setbacks,
    summing: Mapping[str, Sequence[str]],
) -> Agreement:
    """A site without a description has been lost. `summing` is as for `prepare`."""
    study = job.study
    raise_all(problems_in(descriptions, job))
    usable = {site: each for site, each in descriptions.items() if each.rows > 0}
    _warn_of_smaller_target(job, descriptions, federation.warn)
    codings = agree_codings(reading, usable, CodingRules.of(study), federation.warn)
    warn_of_early_events(study, reading, usable, federation.warn)
    of_sources = {site: usable[site] for site in job.sources if site in usable}
    warn_of_reversed_codes(reading, of_sources, federation.warn)
    warn_of_copies(of_sources, federation.warn)
    smallest = min((descriptions[x].rows for x in job.sources if x in descriptions), default=0)
    setup = setup_of(job, codings, smallest, weight_scales(job, descriptions))
    if federation.budget.limit == federation.channel.rounds:
        pooled = [
            name for name, sites in job.wanted.items() if study.pools(name) and len(sites) > 1
        ]
        _plan_budget(federation, study, [Prepare, *schedule(job, setup, pooled, pooled)])
    known = settle_small_cells(federation, job, usable, setbacks)
    publish_setup(federation, setup)
    gone = {*setbacks.thin, *known.withdrawn}
    able = {role: [x for x in own if x not in gone] for role, own in summing.items()}
    readiness, common = prepare(federation, job, reading, setup, usable, able, known)
    readiness = after_setbacks(readiness, setbacks, known.withdrawn)
    roles = assign_roles(job, setup, descriptions, readiness, known, federation.warn)
    warn_of_equal_weights(study, descriptions, roles, federation.warn)
    for setting in idle_in_models(job, setup, roles):
        if setting.key not in {each.key for each in idle_settings(study)}:
            federation.warn(str(setting))
    with_pool = [*roles.pooled, *roles.together]
    _plan_budget(federation, study, schedule(job, setup, roles.pooled, with_pool))
    return Agreement(reading, descriptions, setup, readiness, roles, common)


def _warn_of_smaller_target(job: Job, descriptions: Mapping[str, Description], warn: Warn) -> None:
    for site in (x for x in job.targets if x in descriptions and descriptions[x].rows <= 0):
        reason = descriptions[site].why_unusable
        warn(f"its patients are left out of the target, since {reason}", site, serious=True)


def setup_of(
    job: Job, codings: tuple[Coding, ...], smallest: int, scales: dict[str, float]
) -> Setup:
    """`smallest` is the fewest rows of any source, and `scales` multiply sampling weights."""
    study = job.study
    timeline = timeline_of(job.study)
    chain = timeline.chain
    mediators = [column for coding in codings if coding.is_mediator for column in coding.columns]
    binary = len(chain.mediator_stages) == 1 and len(mediators) == 1 and not mediators[0].continuous
    imputed = any(coding.imputed for coding in codings)
    known = study.analysis.treatment_probability or {}
    return Setup(
        codings=codings,
        start=study.entry or 0.0,
        grid=timeline.grid,
        horizons=timeline.horizons,
        estimands=estimands_of(
            study.effects_and_parts, [x.supplier for x in chain.links], chain.competing
        ),
        specs=build_specifications(study, job.learners, DataShape(binary, smallest, imputed)),
        known_treatment=(
            job.by_site(known) if isinstance(known, dict) else dict.fromkeys(job.sites, known)
        ),
        seed=study.analysis.seed,
        shares_models=study.analysis.shares_models,
        pools_small_sites=small_sites_are_pooled(study) and len(job.sources) > 1,
        merges_rounds=rounds_are_merged(study),
        draws=study.analysis.bootstrap,
        subgroups=subgroups_of(study.analysis.subgroups, codings),
        weighs_missed=missed_depend_on_outcome(study),
        weight_scales=scales,
    )


def _plan_budget(federation: Federation, study: Study, steps: list[type[Step]]) -> None:
    limit = federation.budget.limit
    least = federation.channel.rounds + len(steps)
    if limit is not None and limit < least:
        one_shot = advice(
            study,
            f"Or try {{}}, which takes {_ONE_SHOT_ROUNDS}.",
            'federation.protocol = "oneshot"',
        )
        raise InputError(
            f"`federation.max_rounds` is {limit}, but the smallest budget that works for this "
            f"analysis is {least}. Raise it.{one_shot if limit >= _ONE_SHOT_ROUNDS else ''}"
        )
    federation.budget.plan(steps)
