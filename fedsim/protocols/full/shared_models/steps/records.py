"""A site's records in a logistic or multinomial regression that several sites share."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import weighted
from estimators.estimand.layout import Layout
from estimators.learners.base import regression_set
from estimators.models.basis import design
from estimators.models.linear import LikelihoodTerms, likelihood_terms
from fedsim.kernel.policy import Policy
from fedsim.kernel.supplies import SiteName, provider
from fedsim.protocols.at_site.groups import RowsInPool
from fedsim.protocols.full.shared_models.regression import Regression


class RegressionRecords(NamedTuple):
    """`released` is `design` with withheld terms set to zero: they still predict, but their
    estimating equations are left out. `rows` holds the cohort row of each record."""

    design: FloatArray
    released: FloatArray
    outcome: FloatArray  # (classes − 1, records)
    rows: IntArray
    last: IntArray  # the row's last interval
    patient: IntArray
    free: BoolArray | None  # as in `Regression`
    patients: int  # zero where there are too few to take part
    weights: FloatArray | None

    def likelihood(self, coefficients: FloatArray) -> LikelihoodTerms:
        return likelihood_terms(coefficients, self.design, self.outcome, self.weights)


@provider
class RegressionReader:
    def __init__(self, site: SiteName, rows: RowsInPool, layout: Layout, policy: Policy) -> None:
        self._site = site
        self._cohort = rows.cohort
        self._layout = layout
        self._min_cell = policy.min_cell

    def records(self, regression: Regression) -> RegressionRecords:
        cohort = self._cohort.completed(regression.imputation)
        columns = self._layout.columns
        depth = regression.nuisance.depth
        if regression.strata is None:
            rows = np.flatnonzero(cohort.observed >= depth)
            own_class = self._layout.site_classes[depth][self._site]
            outcome = np.zeros((regression.classes - 1, len(rows)))
            outcome[own_class - 1 : own_class] = 1.0  # the reference class has no line
            own = cohort.take(rows)
            training = regression_set(
                own, columns, depth, self._min_cell, outcome, weights=own.weights(depth)
            )
        else:
            training, rows = regression.strata.training_set(
                regression.stratum, cohort, columns, self._min_cell
            )
        if regression.like_pool and cohort.like_pool is not None:
            weights = weighted(cohort.like_pool[depth, rows], training.weights)
            training = replace(training, weights=weights)
        matrix = design(regression.terms, training.x)
        permitted = training.permitted(matrix)
        released = matrix * permitted[:, None] if matrix[~permitted].any() else matrix
        patients = training.patients if permitted[0] else 0
        return RegressionRecords(
            matrix,
            released,
            training.y,
            rows,
            cohort.last[rows],
            training.patient,
            regression.free,
            patients,
            training.weights,
        )
