"""The weights that stand for the fitted hazard's reach beyond its patients."""

from dataclasses import replace

import numpy as np
import statsmodels.api as sm

from estimators.cohort import Column
from estimators.models.basis import Factor
from estimators.variance.extrapolation import Reach, extrapolating_coefficients, mediator_terms
from fedsim.api import deployment_from
from fedsim.run.launch import run_deployment

from tests.support.cohorts import STUDY, cohort


def test_the_terms_are_the_mediators_their_squares_and_their_chosen_products():
    age, stage, dose, response, arm = map(Factor, range(5))
    chosen = ((age, stage), (age, dose), (dose, response), (dose, arm), (Factor(2, "hinge", 0.5),))
    layout = replace(
        run_deployment(deployment_from(cohort(), STUDY, {})).findings.layout,
        columns=(
            Column("age", "covariate", continuous=True),
            Column("stage", "covariate"),
            Column("dose", "mediator", continuous=True, depth=1),
            Column("response", "mediator", depth=1),
        ),
        hazard_terms=chosen,
    )
    expected = [(), (dose,), (response,), (dose, dose), (age, dose), (dose, response)]
    assert mediator_terms(layout) == expected


def test_the_added_weights_carry_a_residual_as_a_weighted_regression_would():
    rng = np.random.default_rng(0)
    psi = np.vstack([np.ones(4000), rng.normal(size=4000)])
    spared, weights, residuals = rng.uniform(0.3, 0.9, (3, 4000))
    slope, variance = spared * np.log(spared), spared * (1 - spared)
    gradient = slope * psi
    reach = Reach(weights.sum(), gradient @ weights, (gradient / variance) @ gradient.T)
    wanted = np.array([-0.3, -0.5])
    coefficients = extrapolating_coefficients([(), (Factor(0),)], False, wanted, reach)
    added = slope / variance * (coefficients @ psi)
    fit = sm.WLS(residuals, gradient.T, weights=1 / variance).fit()
    augmented = weights @ fit.resid + weights.sum() * wanted @ fit.params
    np.testing.assert_allclose((weights + added) @ residuals, augmented, rtol=1e-4)
