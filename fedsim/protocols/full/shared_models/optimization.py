"""Running an optimiser: every model that spans sites is fitted in the same rounds."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

from fedsim.intake.setup import Setup
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.seeds import generator
from fedsim.optimizers.base import Optimizer
from fedsim.protocols.full.shared_models.joint_fit import JointFit, JointRegression
from fedsim.protocols.full.shared_models.profiled_fit import ProfiledFit
from fedsim.protocols.full.shared_models.regression import Regression
from fedsim.protocols.full.shared_models.secant_fit import SecantFit
from fedsim.protocols.full.shared_models.steps.fit_jointly import FitJointly, Query, RegressionKey
from fedsim.study.schema import FederationSettings


def optimize(
    federation: Federation,
    regressions: Sequence[JointRegression],
    optimizer: Optimizer,
    settings: FederationSettings,
    setup: Setup,
) -> list[JointFit]:
    """Under partial participation, each round draws its own share of the sites."""
    fits: list[JointFit] = []
    for number, joint in enumerate(regressions):
        federation.publish(joint.regression, RegressionKey(number), to=joint.objective.patients)
        fits.append(_kind_of_fit(joint, optimizer)(number, joint, optimizer))
    wanted = min(settings.max_iterations, optimizer._most_rounds or settings.max_iterations)
    rng = generator(setup.seed, "participation")
    for _ in range(federation.allowance(FitJointly, wanted) if fits else 0):
        active = [fit for fit in fits if not fit.standing.finished]
        if not active:
            break
        working = sorted({site for fit in active for site in fit.joint.objective.patients})
        count = ceil(settings.participation * len(working))
        drawn = [working[index] for index in rng.permutation(len(working))[:count]]
        queries: dict[str, dict[int, Query]] = {site: {} for site in drawn}
        for fit in active:
            intervals = 0 if fit.rounds else _intervals_to_count(fit.joint.regression, setup)
            is_further = bool(fit.joint.regression.imputation)
            for site, query in fit.ask(drawn).items():
                if intervals or is_further:
                    query = replace(query, intervals=intervals, reports_loss=not is_further)
                queries[site][fit.number] = query
        replies = federation.ask_each({site: FitJointly(own) for site, own in queries.items()})
        _flag_lone_outcomes(federation, replies)
        for fit in active:
            fit.advance(replies, settings.tolerance)
    if any(fit.rounds > sum(fit.patients.values()) > 0 for fit in fits):
        federation.flag_risk(
            "The optimiser took more rounds than a shared model has patients, and each round's "
            "sums are further equations in their rows. Newton takes few."
        )
    return fits


def _kind_of_fit(joint: JointRegression, optimizer: Optimizer) -> type[JointFit]:
    """Newton's method has two short cuts, which another optimiser may not expect."""
    if optimizer._profiles and joint.own:
        return ProfiledFit
    return SecantFit if optimizer._profiles and joint.class_sizes is not None else JointFit


def _intervals_to_count(regression: Regression, setup: Setup) -> int:
    """A row's last interval runs from 0 to one past the horizon. One model for all intervals has
    noise on its outcomes, and a weight for each record, so it runs no such risk."""
    is_stratified = regression.strata is not None and regression.strata.stratified
    over_time = is_stratified and regression.nuisance.kind in ("hazard", "censoring")
    return setup.intervals + 2 if over_time and setup.resample is None else 0


def _flag_lone_outcomes(federation: Federation, replies: Replies) -> None:
    min_cell = max(replies.min_cells().values())
    for number in replies.keys(FitJointly.outcomes):
        counts = replies.sum(FitJointly.outcomes, number)
        if ((counts > 0) & (counts < min_cell)).any():
            federation.flag_risk(
                f"In some interval, fewer than {min_cell} patients of an arm, at all the sites "
                "that share a model, have an event or are censored. The masked totals can give the "
                "sum of their covariates, though not their site. A coarser grid avoids that, as "
                "does the auto preset."
            )
