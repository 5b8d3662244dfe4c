"""Patients, real or synthetic, and what each adds to the models' estimating equations."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.models.linear import expit
from estimators.nuisances.risk_sets import RiskSets
from estimators.private.terms import (
    CENSORING,
    HAZARD,
    Basis,
    CovariateTerms,
    Prior,
    model_terms,
    stacked,
)


@dataclass(frozen=True, eq=False)
class Form:
    """What all sites' versions of a model share: a logistic one's offset in each interval; or for
    a continuous mediator a linear model of its normal score, with this residual `variance`."""

    offsets: FloatArray
    variance: float | None = None


Forms = dict[str, Form]
"""By model. There is none for censoring that the noise hides."""


class Errors(NamedTuple):
    """(intervals, rows): the derivatives of each record's log likelihood in its linear
    predictor."""

    first: FloatArray
    second: FloatArray


class Sample:
    """Those whose mediators are observed. `last` and `event` are as in a `Cohort`."""

    def __init__(
        self,
        basis: Basis,
        covariates: CovariateTerms,
        arm: IntArray,
        mediators: FloatArray,
        last: IntArray,
        event: BoolArray,
    ) -> None:
        self.basis = basis
        self.covariates = covariates
        self.arm = arm
        self.mediators = mediators
        self.last = last
        self.event = event
        self._designs: dict[tuple[str, int | None], FloatArray] = {}
        self._priors: dict[str, Prior] = {}

    def design(self, model: str, arm: int | None = None) -> FloatArray:
        """(terms, rows), with everyone in one arm if it is given. Terms of time are apart."""
        if (model, arm) not in self._designs:
            arms = 1.0 * self.arm if arm is None else np.full(len(self.arm), float(arm))
            blocks = model_terms(model, self.basis, self.covariates, arms, self.mediators)
            self._designs[model, arm] = stacked(blocks, len(arms))
            over_time = [self.basis.over_time] * (model in (HAZARD, CENSORING))
            self._priors[model] = Prior.of([*blocks, *over_time])
        return self._designs[model, arm]

    def prior(self, model: str) -> Prior:
        self.design(model)
        return self._priors[model]

    @cached_property
    def coarse(self) -> FloatArray:
        return stacked(self.covariates.coarse, len(self.arm))

    @cached_property
    def fine(self) -> FloatArray:
        """With an intercept first."""
        return np.vstack([np.ones(len(self.arm)), stacked(self.covariates.fine, len(self.arm))])

    @cached_property
    def responses(self) -> list[FloatArray]:
        return [
            x.response(values)
            for x, values in zip(self.basis.mediators, self.mediators, strict=True)
        ]

    def predict(
        self, model: str, form: Form, coefficients: FloatArray, arm: int | None = None
    ) -> FloatArray:
        """(…, intervals, rows) for coefficients (…, terms): a probability, or a mean score."""
        design = self.design(model, arm)
        own, of_time = np.split(coefficients, [len(design)], axis=-1)
        offsets = form.offsets + (of_time @ self._over_time(model))
        linear = (own @ design)[..., None, :] + offsets[..., None]
        return expit(linear) if form.variance is None else linear

    def risk(self, model: str) -> RiskSets:
        """Censoring comes at the start of an interval."""
        before = np.arange(self.basis.intervals)[:, None]
        if model == HAZARD:
            return RiskSets(self.last > before, (self.last == before + 1) & self.event)
        leaves = (self.last == before) & ~self.event
        return RiskSets((self.last > before) | leaves, leaves)

    def errors(self, model: str, form: Form, coefficients: FloatArray) -> Errors:
        predicted = self.predict(model, form, coefficients)
        if model in (HAZARD, CENSORING):
            at_risk, outcome = self.risk(model)
            return Errors((outcome - predicted) * at_risk, predicted * (1.0 - predicted) * at_risk)
        residuals = self.responses[int(model)] - predicted
        if form.variance is None:
            return Errors(residuals, predicted * (1.0 - predicted))
        return Errors(residuals / form.variance, np.full(residuals.shape, 1.0 / form.variance))

    def gradients(self, model: str, form: Form, errors: Errors) -> FloatArray:
        """(terms, rows), emphasised. A linear model has one more line, r² / variance − 1."""
        lines = [
            self.design(model) * errors.first.sum(axis=0),
            self._over_time(model) @ errors.first,
        ]
        gradients = np.vstack(lines)
        gradients *= self.prior(model).emphasis[:, None]
        if form.variance is None:
            return gradients
        return np.vstack([gradients, errors.first**2 * form.variance - 1.0])

    def information(self, model: str, errors: Errors, weights: FloatArray) -> FloatArray:
        design = self.design(model)
        over_time = self._over_time(model)
        second = errors.second * weights
        between = design @ second.T @ over_time.T
        own = (design * second.sum(axis=0)) @ design.T
        return np.block(
            [[own, between], [between.T, (over_time * second.sum(axis=1)) @ over_time.T]]
        )

    def _over_time(self, model: str) -> FloatArray:
        return self.basis.over_time.values if model in (HAZARD, CENSORING) else np.zeros((0, 1))
