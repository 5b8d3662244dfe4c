"""A site's records in a logistic or multinomial regression that several sites share."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import Cohort, root_weighted, weighted
from estimators.estimand.layout import Layout
from estimators.learners.base import TrainingSet, regression_set
from estimators.models.basis import design, with_role
from estimators.models.linear import LikelihoodTerms, likelihood_terms
from estimators.models.newton import invert_independent
from fedsim.kernel.policy import Policy
from fedsim.kernel.site.blurring import Blur, Purpose
from fedsim.kernel.supplies import SiteName, provider
from fedsim.protocols.at_site.groups import RowsInPool
from fedsim.protocols.full.shared_models.regression import Regression


class RegressionRecords(NamedTuple):
    """`released` is `design` with withheld terms set to zero: they still predict, but their
    estimating equations are left out. `blurred` stands for it in a matrix of products, with the
    roots of the weights. `rows` holds the cohort row of each record."""

    design: FloatArray
    released: FloatArray
    blurred: FloatArray
    outcome: FloatArray  # (classes − 1, records)
    rows: IntArray
    patient: IntArray
    free: BoolArray | None  # as in `Regression`
    patients: int  # zero where there are too few to take part
    weights: FloatArray | None

    def likelihood(self, coefficients: FloatArray) -> LikelihoodTerms:
        return likelihood_terms(coefficients, self.design, self.outcome, self.weights)


@provider
class RegressionReader:
    """A regression that says how many `patients` are behind its sums gets the site's blur."""

    def __init__(
        self, site: SiteName, rows: RowsInPool, layout: Layout, policy: Policy, blur: Blur
    ) -> None:
        self._site = site
        self._cohort = rows.cohort
        self._own_rates = rows.own_rates
        self._layout = layout
        self._min_cell = policy.min_cell
        self._blur = blur

    def records(self, regression: Regression) -> RegressionRecords:
        cohort = self._cohort.completed(regression.imputation)
        training, rows = self._training_set(regression, cohort)
        matrix = design(regression.terms, training.x)
        permitted = training.permitted(matrix)
        released = matrix * permitted[:, None] if matrix[~permitted].any() else matrix
        marks = cohort.marks[rows] if regression.patients and cohort.marks is not None else None
        model = (regression.nuisance.label, regression.stratum)
        if marks is not None:
            training = self._with_secret_noise(regression, training, marks, model)
        rooted = root_weighted(released, training.weights)
        return RegressionRecords(
            design=matrix,
            released=released,
            blurred=self._blur.mixed(rooted, marks, model, regression.imputation),
            outcome=training.y,
            rows=rows,
            patient=training.patient,
            free=regression.free,
            patients=training.patients if permitted[0] else 0,
            weights=training.weights,
        )

    def _training_set(self, regression: Regression, cohort: Cohort) -> tuple[TrainingSet, IntArray]:
        columns = self._layout.columns
        depth = regression.nuisance.depth
        if regression.strata is None:
            rows = np.flatnonzero(cohort.observed >= depth)
            own_class = self._own_class(regression)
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
        if left_out := [arm for model, arm in self._own_rates if model == regression.nuisance]:
            keep = ~np.isin(cohort.arm[rows], left_out)
            training, rows = training.take(keep), rows[keep]
        if regression.like_pool and cohort.like_pool is not None:
            weights = weighted(cohort.like_pool[depth, rows], training.weights)
            training = replace(training, weights=weights)
        return training, rows

    def _with_secret_noise(
        self, regression: Regression, training: TrainingSet, marks: IntArray, model: Purpose
    ) -> TrainingSet:
        """Secret weights; and for a penalised binary model, noise that hides a lone outcome. That
        adds up to nothing in any arm or interval, whose terms have no penalty to bound them."""
        purpose = (*model, regression.imputation)
        patients = regression.patients[self._own_class(regression)]
        is_everyone = regression.strata is None and not regression.nuisance.depth
        weights = self._blur.weights(training.weights, marks, patients, purpose, is_everyone)
        training = replace(training, weights=weights)
        if regression.strata is None or regression.strata.stratified:
            return training
        noise = self._blur.outcome_noise(marks, len(self._cohort) / patients, purpose)
        if noise is None or weights is None:
            return training
        free = training.x[with_role(training.columns, "arm", "interval")]
        free = np.vstack([np.ones(len(noise)), free])
        noise -= (invert_independent(free * weights @ free.T) @ (free * weights @ noise)) @ free
        return replace(training, y=training.y + noise)

    def _own_class(self, regression: Regression) -> int:
        classes = self._layout.site_classes
        return 0 if regression.strata else classes[regression.nuisance.depth][self._site]
