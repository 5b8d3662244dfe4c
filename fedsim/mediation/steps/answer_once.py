"""The one-shot protocol's two rounds: the target's summary, and each source's one answer."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from estimators.cache import Cache
from estimators.cohort import Cohort
from estimators.evaluation import Evaluation
from estimators.fitted import FittedModels, NuisanceKey
from estimators.layout import Layout
from estimators.learners.base import ROWS_PER_PARAMETER, CannotFitError, regression_set
from estimators.methods.oneshot import bases, regress
from estimators.models.basis import Term, design, with_role
from estimators.prediction import Predictor
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, Gram, Mean
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Gathered, Note, Sending, Shape, Step
from fedsim.kernel.supplies import SiteName, provider
from fedsim.mediation.facts import Setup
from fedsim.mediation.site.fitting import LocalFitter
from fedsim.mediation.site.groups import Group, Groups

MEDIATOR_STAGE, OUTCOME_STAGE = 0, 1


@declare
@dataclass(frozen=True)
class SummarizeTarget(Step):
    """Give your mean of the basis ψ, and that mean's covariance."""

    def _vector(self, layout: Layout) -> dict[None, Shape]:
        return {None: (len(bases(layout).covariates),)}

    def _matrix(self, layout: Layout) -> dict[None, Shape]:
        return {None: (len(bases(layout).covariates),) * 2}

    mean = Gathered("means", parts=_vector, form=Mean, thin_entries=True)
    covariance = Gathered("cross-products", parts=_matrix, form=Gram, thin_entries=True)

    def at_site(self, cohort: Cohort, layout: Layout) -> Sending:
        matrix = design(bases(layout).covariates, cohort.x)
        centred = matrix - matrix.mean(axis=1, keepdims=True)
        yield self.mean(Mean(matrix, cohort.patient))
        yield self.covariance(Gram(centred / len(cohort), cohort.patient))


class _ArmFit(NamedTuple):
    coefficients: FloatArray
    influence: FloatArray  # (terms, the group's rows)
    withholds: np.bool_


@provider
@dataclass(frozen=True)
class OneShotRegressions:
    """A source's regressions in one arm."""

    site: SiteName
    layout: Layout
    policy: Policy

    def project(self, group: Group, target_mean: FloatArray) -> _ArmFit:
        """The projection (φ, ψ) of φ on ψ, and the influence on the standardised mean of φ."""
        psi, phi = bases(self.layout)
        matrix, kept = self._basis(psi, group)
        coefficients, solver, residuals = regress(
            compress(psi, kept), matrix[kept], design(phi, group.rows.x)
        )
        projection = np.zeros((len(phi), len(psi)))
        projection[:, kept] = coefficients
        in_both = [index for index, term in enumerate(phi) if term in psi]
        projection[in_both] = np.eye(len(psi))[[psi.index(phi[index]) for index in in_both]]
        residuals[in_both] = 0.0
        return _ArmFit(projection, residuals * (target_mean[kept] @ solver), matrix[~kept].any())

    def slopes(self, group: Group, evaluation: Evaluation) -> _ArmFit:
        """γ (horizons, φ), from the doubly robust outcome S + hazard residual."""
        phi, horizons = bases(self.layout).joint, len(self.layout.horizons)
        outcome = evaluation.regression(OUTCOME_STAGE) + evaluation.hazard_residual()
        matrix, kept = self._basis(phi, group)
        if not kept[: 1 + len(with_role(self.layout.columns, "mediator"))].all():
            raise CannotFitError("too few patients to show the effect of the mediator")
        slopes = np.zeros((horizons, len(phi)))
        slopes[:, kept], solver, residuals = regress(
            compress(phi, kept), matrix[kept], outcome.reshape(horizons, -1)
        )
        influence = np.zeros((horizons, len(phi), len(group.rows)))
        influence[:, kept] = solver * residuals[:, None]
        return _ArmFit(slopes, influence.reshape(-1, len(group.rows)), matrix[~kept].any())

    def _basis(self, terms: tuple[Term, ...], group: Group) -> tuple[FloatArray, BoolArray]:
        """The design matrix, and which of its terms the rows can support."""
        training = regression_set(group.rows, self.layout.columns, 1, self.policy.min_cell)
        matrix = design(terms, training.x)
        return matrix, training.permitted(matrix)


@declare
@dataclass(frozen=True, eq=False)
class AnswerOnce(Step):
    """Give, by arm, your projection as a mediator source and your slopes as an outcome source."""

    target_mean: FloatArray

    def _projection_shapes(self, layout: Layout) -> dict[int, Shape]:
        psi, phi = bases(layout)
        return dict.fromkeys((0, 1), (len(phi), len(psi)))

    def _slope_shapes(self, layout: Layout) -> dict[int, Shape]:
        return dict.fromkeys((0, 1), (len(layout.horizons), len(bases(layout).joint)))

    def _influence_shape(self, layout: Layout, site: SiteName) -> dict[None, Shape]:
        return {None: (2 * sum(_widths(layout, site).values()),) * 2}

    projection = Gathered("coefficients", parts=_projection_shapes, form=Estimated)
    slopes = Gathered(
        "coefficients", parts=_slope_shapes, form=Estimated, patients_per_term=ROWS_PER_PARAMETER
    )
    influence = Gathered("cross-products", parts=_influence_shape, form=Gram, thin_entries=True)

    def at_site(
        self,
        cohort: Cohort,
        groups: Groups,
        regressions: OneShotRegressions,
        fitter: LocalFitter,
        setup: Setup,
    ) -> Sending:
        layout, site = regressions.layout, regressions.site
        influence = {j: np.zeros((2, n, len(cohort))) for j, n in _widths(layout, site).items()}
        for arm in (0, 1) if MEDIATOR_STAGE in influence else ():
            group = groups.at(MEDIATOR_STAGE, arm)
            fit = regressions.project(group, self.target_mean)
            yield from _send(self.projection, fit, group, arm, influence[MEDIATOR_STAGE])
        if OUTCOME_STAGE in influence:
            yield from self._as_outcome_source(
                groups, regressions, fitter, setup, influence[OUTCOME_STAGE]
            )
        terms = np.vstack([each.reshape(-1, len(cohort)) for each in influence.values()])
        yield self.influence(Gram(terms, cohort.patient))

    def _as_outcome_source(
        self,
        groups: Groups,
        regressions: OneShotRegressions,
        fitter: LocalFitter,
        setup: Setup,
        influence: FloatArray,
    ) -> Sending:
        """Give γ by arm, and fill in each row's `influence` on it. λ and g never leave the site."""
        layout, site, min_cell = regressions.layout, regressions.site, regressions.policy.min_cell
        (spec,) = setup.specs
        models = {}
        for nuisance, _ in spec.needs:
            fit = fitter.fit(spec, nuisance)
            models[NuisanceKey(spec.number, nuisance, site)] = fit.models
            yield from fit.notes
        spec = replace(spec, mediator_density=False)
        own = layout.select(OUTCOME_STAGE, layout.units_of(site)[OUTCOME_STAGE])
        by_arm = {each.arms[OUTCOME_STAGE]: index for index, each in enumerate(layout.estimands)}
        for arm, index in by_arm.items():
            group, fitted = groups.at(OUTCOME_STAGE, arm), FittedModels(models)
            predictor = Predictor(layout, spec, fitted, group.rows, min_cell, Cache(2**26), arm)
            slopes = regressions.slopes(group, Evaluation(predictor, index, own))
            yield from _send(self.slopes, slopes, group, arm, influence)


def _send(
    output: Gathered[int], fit: _ArmFit, group: Group, arm: int, influence: FloatArray
) -> Sending:
    """Give an arm's coefficients, and fill in its rows of `influence` (arms, terms, rows)."""
    influence[arm][:, group.places] = fit.influence
    yield output(Estimated(fit.coefficients, group.rows.patient), arm)
    if fit.withholds:
        yield Note("its one-shot regression leaves out terms that too few patients support")


def _widths(layout: Layout, site: str) -> dict[int, int]:
    """For each stage that a site serves, how many terms of influence each arm has."""
    phi = len(bases(layout).joint)
    widths = {MEDIATOR_STAGE: phi, OUTCOME_STAGE: len(layout.horizons) * phi}
    return {stage: widths[stage] for stage in layout.units_of(site)}
