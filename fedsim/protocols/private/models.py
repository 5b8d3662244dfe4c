"""The models of a private run: the covariates' moments, and then a few noisy Newton steps."""

from dataclasses import replace
from math import sqrt

import numpy as np

from estimators.estimand.effects import OUTCOME
from estimators.private.fitting import NoisyGradient, refitted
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
    return fitted


def _tilts(
    federation: Federation, agreed: PrivateAgreement, seed: int
) -> tuple[SyntheticPopulation, Posterior]:
    """The synthetic population, and what makes it the target and each source's arms."""
    target = agreed.target
    population = SyntheticPopulation(agreed.basis, seed)
    rows = np.concatenate([[agreed.counts[target].rows], *agreed.arm_rows.values()])
    if not agreed.basis.covariates:
        return population, Posterior.at_zero(len(rows), 0)
    emphasis = Prior.of(population.covariates.coarse).emphasis
    linear = stacked(population.covariates.linear, ROWS)
    bounds = (
        1.1 * bound_for(x, None, 0.002) for x in (emphasis[:, None] * population.coarse, linear)
    )
    step = SumCovariates(len(emphasis), len(linear), *bounds)
    sites = [target, *agreed.arm_rows]
    replies = federation.ask(step, sites, MOMENTS_SHARE)
    if products := replies.gather(SumCovariates.products):
        noise = sqrt(sum(x**2 for x in replies.noise(SumCovariates.products).values()))
        correlations = correlations_of(
            unpack(np.sum([*products.values()], axis=0)), noise, rows.sum()
        )
        population = replace(population, correlations=correlations)
    sums = np.delete(np.vstack([replies.gather(SumCovariates.sums)[x] for x in sites]), 1, axis=0)
    noises = np.tile(replies.noise(SumCovariates.sums)[target] / emphasis, (len(rows), 1))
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
