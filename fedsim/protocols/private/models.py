"""The models of a private run: the covariates' moments, and then a few noisy Newton steps."""

from collections.abc import Mapping
from dataclasses import replace
from math import sqrt

import numpy as np

from estimators.estimand.effects import OUTCOME
from estimators.private.fitting import NoisyGradient, refitted, step_length
from estimators.private.plan import Fitted
from estimators.private.posterior import Posterior
from estimators.private.synthetic import ROWS, SyntheticPopulation, bound_for, correlations_of
from estimators.private.terms import CENSORING, HAZARD, Prior, stacked
from estimators.variance.covariance import unpack
from fedsim.kernel.coordinator.federation import Federation
from fedsim.protocols.private.census import PrivateAgreement
from fedsim.protocols.private.steps.releases import SumCovariates, SumGradients

# Of each site's budget. The first Newton step starts far off, so it needs the least.
MOMENTS_SHARE = 0.10
NEWTON_SHARES = (0.05, 0.17, 0.25)
# Of the synthetic patients. The last round corrects the models, so more may be clipped here.
_CLIPPED = 0.01
# The last step, in log odds. In the built-in scenarios a fit that has settled moves by up to 0.6.
_UNSETTLED = 0.75
_WHAT_HELPS = (
    "Use fewer or less correlated covariates, tighter `privacy.bounds`, or a larger budget."
)
# Against the hazard's 1: an error in G counts only when multiplied by one in the hazard.
_CENSORING_PORTION = 0.25


def fit_privately(federation: Federation, agreed: PrivateAgreement, seed: int) -> Fitted:
    federation.publish(agreed.basis)
    population, tilts = _tilts(federation, agreed, seed)
    outcome_sources = agreed.roles.serving[OUTCOME]
    sources = tuple(agreed.arm_rows)
    sites = {x: outcome_sources if x in (HAZARD, CENSORING) else sources for x in agreed.forms}
    anyone = population.patients_without_models()
    priors = {model: anyone.prior(model) for model in agreed.forms}
    models = {x: Posterior.at_zero(len(sites[x]), len(priors[x].size)) for x in agreed.forms}
    fitted = Fitted(
        population, agreed.forms, models, sites, tilts, agreed.arm_rows, agreed.count_noise
    )
    gradients: dict[str, dict[str, list[NoisyGradient]]] = {
        x: {y: [] for y in sites[x]} for x in sites
    }
    for number, share in enumerate(NEWTON_SHARES, start=1):
        for (model, site), gradient in _gradients(federation, fitted, share).items():
            gradients[model][site].append(gradient)
        settled = number == len(NEWTON_SHARES)
        found = {x: refitted(fitted.forms[x], priors[x], gradients[x], settled) for x in sites}
        forms = {model: form for model, (form, _) in found.items()}
        models = {model: posterior for model, (_, posterior) in found.items()}
        fitted = replace(fitted, forms=forms, models=models)
    _warn_if_unsettled(federation, fitted, gradients)
    return fitted


def _warn_if_unsettled(
    federation: Federation,
    fitted: Fitted,
    gradients: Mapping[str, Mapping[str, list[NoisyGradient]]],
) -> None:
    for model in (model for model in fitted.models if model != CENSORING):
        last = [steps[-1] for steps in gradients[model].values()]
        length = step_length(fitted.models[model], last)
        if length > _UNSETTLED:
            mediators = fitted.population.basis.mediators
            what = "the hazard" if model == HAZARD else f"'{mediators[int(model)].domain.name}'"
            federation.warn(
                f"The private model of {what} had not settled after its {len(NEWTON_SHARES)} "
                f"steps, so do not rely on the estimates. {_WHAT_HELPS}",
                serious=True,
            )


def _tilts(
    federation: Federation, agreed: PrivateAgreement, seed: int
) -> tuple[SyntheticPopulation, Posterior]:
    """The synthetic population, and what makes it the target and each source's arms."""
    population = SyntheticPopulation(agreed.basis, seed)
    target_rows = sum(agreed.counts[site].rows for site in agreed.targets)
    rows = np.concatenate([[target_rows], *agreed.arm_rows.values()])
    if not agreed.basis.covariates:
        return population, Posterior.at_zero(len(rows), 0)
    emphasis = Prior.of(population.covariates.coarse).emphasis
    linear = stacked(population.covariates.linear, ROWS)
    bound, linear_bound = (
        1.1 * bound_for(x, None, 0.002) for x in (emphasis[:, None] * population.coarse, linear)
    )
    step = SumCovariates(len(emphasis), len(linear), bound, linear_bound)
    in_both = [site for site in agreed.targets if site not in agreed.only_in_target]
    requests = dict.fromkeys([*agreed.targets, *agreed.arm_rows], step)
    requests |= dict.fromkeys(in_both, replace(step, with_everyone=True))
    replies = federation.ask_each(requests, MOMENTS_SHARE)
    if products := replies.gather(SumCovariates.products):
        noise = sqrt(sum(x**2 for x in replies.noise(SumCovariates.products).values()))
        summed = target_rows + sum(
            x.sum() for at, x in agreed.arm_rows.items() if at not in in_both
        )
        correlations = correlations_of(unpack(np.sum([*products.values()], axis=0)), noise, summed)
        population = replace(population, correlations=correlations)
    by_site = replies.gather(SumCovariates.sums)
    of_target = np.vstack([by_site[x] if x in in_both else by_site[x][:1] for x in agreed.targets])
    sums = np.vstack([of_target.sum(axis=0), *(by_site[site][:2] for site in agreed.arm_rows)])
    noises = np.tile(
        replies.noise(SumCovariates.sums)[agreed.targets[0]] / emphasis, (len(rows), 1)
    )
    noises[0] *= sqrt(len(of_target))
    return population, population.tilts(sums / emphasis, rows, noises)


def _gradients(
    federation: Federation, fitted: Fitted, share: float
) -> dict[tuple[str, str], NoisyGradient]:
    """One round, by model and site."""
    requests = {}
    information = {}
    for site in fitted.arm_rows:
        sample, weights = fitted.patients(site)
        own = fitted.coefficients(site)
        bounds = {}
        for model, coefficients in own.items():
            errors = sample.errors(model, fitted.forms[model], coefficients)
            bounds[model] = bound_for(
                sample.gradients(model, fitted.forms[model], errors), weights, _CLIPPED
            )
            information[model, site] = sample.information(model, errors, weights)
        portions = dict.fromkeys(own, 1.0 / len(sample.mediators))
        portions |= {HAZARD: 1.0, CENSORING: _CENSORING_PORTION}
        requests[site] = SumGradients(fitted.forms, own, bounds, portions)
    replies = federation.ask_each(requests, share)
    return {
        (model, site): NoisyGradient(
            requests[site].coefficients[model],
            replies.gather(SumGradients.gradients, model)[site],
            replies.noise(SumGradients.gradients, model)[site],
            matrix,
            fitted.arm_rows[site].sum(),
        )
        for (model, site), matrix in information.items()
    }
