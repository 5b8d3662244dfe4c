"""The private protocol: a census, a few noisy Newton steps, and the one-step estimator."""

from estimators.estimand.chain import SIMPLEST
from estimators.estimand.effects import estimands_of
from estimators.estimand.layout import Layout, TargetSite, Unit
from estimators.methods.onestep import OneStep
from fedsim.errors import InputError
from fedsim.kernel.coordinator.phases import Phases, Running
from fedsim.protocols.findings import Findings, split_by_event
from fedsim.protocols.handshake.sources.units import require_few_enough, source_shares
from fedsim.protocols.job import Job
from fedsim.protocols.outliers import warn_of_outlying_sources
from fedsim.protocols.private.census import PrivateAgreement, take_census
from fedsim.protocols.private.estimates import estimate_privately
from fedsim.protocols.private.models import NEWTON_SHARES, fit_privately
from fedsim.study.schema import Study

PRIVATE_ROUNDS = 4 + len(NEWTON_SHARES)  # the headers, the census, the moments and the estimates
_NO_BOUND = "a private run spends no budget on it"


def private_protocol(phases: Phases, job: Job) -> Running[Findings]:
    study = job.study
    limit = job.study.federation.max_rounds
    if limit is not None and limit < PRIVATE_ROUNDS:
        raise InputError(
            f"`federation.max_rounds` is {limit}, but the smallest budget that works for a private "
            f"analysis is {PRIVATE_ROUNDS}. Raise it."
        )
    agreed = yield from phases.run("handshake", take_census, job)
    layout = _lay_out(agreed, study)
    fitted = yield from phases.run("private models", fit_privately, agreed, study.analysis.seed)
    joint, noise = yield from phases.run(
        "estimates", estimate_privately, fitted, layout, study.effects
    )
    events = split_by_event(study, {OneStep.name: joint})
    warn_of_outlying_sources(events[0], layout, study, phases.federation.warn)
    return Findings(
        counts=agreed.counts,
        roles=agreed.roles,
        layout=layout,
        events=events,
        variances={OneStep.name: OneStep.variance},
        unbounded=dict.fromkeys(study.effects, _NO_BOUND),
        diagnostics=noise,
    )


def _lay_out(agreed: PrivateAgreement, study: Study) -> Layout:
    """Every source serves alone, and only the horizon has an estimate. Its models have terms of
    their own, and none is of site membership."""
    suppliers = {}
    for supplier, sites in agreed.roles.serving.items():
        shares = source_shares(study.analysis.weights, {x: agreed.counts[x].rows for x in sites})
        suppliers[supplier] = tuple(
            Unit(site, (site,), shares[site], tuple(map(round, agreed.arm_rows[site])))
            for site in sites
        )
    estimands = estimands_of(study.effects, study.suppliers)
    require_few_enough(estimands, suppliers)
    return Layout(
        chain=SIMPLEST,
        estimands=estimands,
        suppliers=suppliers,
        horizons=(len(study.followup.times),),
        targets={
            x: TargetSite(agreed.counts[x].rows, agreed.counts[x].rows) for x in agreed.targets
        },
    )
