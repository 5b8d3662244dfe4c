"""Running an optimiser: every model that spans sites is fitted in the same rounds."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

from fedsim.disclosure.outcomes import OWNER_MAY_LOWER, OutcomeCounts
from fedsim.errors import InputError
from fedsim.intake.setup import Setup
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.seeds import generator
from fedsim.optimizers.base import Optimizer
from fedsim.protocols.full.shared_models.joint_fit import JointFit, JointRegression
from fedsim.protocols.full.shared_models.profiled_fit import ProfiledFit
from fedsim.protocols.full.shared_models.regression import Regression
from fedsim.protocols.full.shared_models.secant_fit import SecantFit
from fedsim.protocols.full.shared_models.steps.fit_jointly import FitJointly, Query, RegressionKey
from fedsim.protocols.rests_on import outcome_of
from fedsim.study.schema import FederationSettings


def optimize(
    federation: Federation,
    regressions: Sequence[JointRegression],
    optimizer: Optimizer,
    settings: FederationSettings,
    setup: Setup,
    known: OutcomeCounts,
) -> list[JointFit]:
    """Fit some regressions. Under partial participation, each round draws its own share of the
    sites, and any further ones that it takes to hide their small cells."""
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
        pool = [site for site in known.pooled if site in working]
        hiding = known.with_partners([site for site in drawn if site in pool], pool)
        drawn += [site for site in hiding if site not in drawn]
        queries: dict[str, dict[int, Query]] = {site: {} for site in drawn}
        for fit in active:
            is_further = bool(fit.joint.regression.imputation)
            for site, query in fit.ask(drawn).items():
                if query.own:
                    require_enough_for_own_gradients(fit.joint.regression, site, known, settings)
                if is_further:
                    query = replace(query, reports_loss=False)
                queries[site][fit.number] = query
        replies = federation.ask_each({site: FitJointly(own) for site, own in queries.items()})
        for fit in active:
            fit.advance(replies, settings.tolerance)
    if any(fit.rounds > sum(fit.patients.values()) > 0 for fit in fits):
        federation.flag_risk(
            "The optimiser took more rounds than a shared model has patients, and each round's "
            "sums are further equations in their rows. Newton takes few."
        )
    return fits


def require_enough_for_own_gradients(
    regression: Regression, site: str, known: OutcomeCounts, settings: FederationSettings
) -> None:
    """Refuse an optimiser that reads a site's own gradients, if those rest on a small cell."""
    outcome = outcome_of(regression.nuisance)
    cells = (cell for cell in known.counts if cell.outcome == outcome and cell.subgroup is None)
    fitted = (cell for cell in cells if cell not in known.nominal_risks)
    if site in known.pooled and any(site in known.sites_with_few(cell) for cell in fitted):
        raise InputError(
            f"Site {site} has too few events to give its own gradients, which "
            f'{settings.optimizer_name} reads. Set `federation.optimizer` to "newton" or "fedavg". '
            f"{OWNER_MAY_LOWER}"
        )


def _kind_of_fit(joint: JointRegression, optimizer: Optimizer) -> type[JointFit]:
    """Newton's method has two short cuts, which another optimiser may not expect."""
    if optimizer._profiles and joint.own:
        return ProfiledFit
    return SecantFit if optimizer._profiles and joint.class_sizes is not None else JointFit
