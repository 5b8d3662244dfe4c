"""The one-shot protocol's two rounds: the target's summary, and each source's one answer."""

from collections.abc import Hashable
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
from fedsim.kernel.contributions import Estimated, Gram, Mean, Products
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Gathered, Note, Risk, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName, provider
from fedsim.mediation.facts import Setup
from fedsim.mediation.site.fitting import LocalFitter
from fedsim.mediation.site.groups import Group, Groups

MEDIATOR_STAGE, OUTCOME_STAGE = 0, 1
_WITHHELD = Note("its one-shot regression leaves out terms that too few patients support")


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

    def at_site(self, cohort: Cohort, layout: Layout, setup: Setup) -> Sending:
        matrix = design(bases(layout).covariates, cohort.x)
        centred = matrix - matrix.mean(axis=1, keepdims=True)
        yield self.mean(Mean(matrix, cohort.patient))
        if setup.resample is None:
            yield self.covariance(Gram(centred / len(cohort), cohort.patient))
            yield Risk(
                "the coordinator reads its cross-products, and an entry for rare categories "
                "together may rest on a few patients"
            )


class _ArmFit(NamedTuple):
    coefficients: FloatArray
    influence: FloatArray  # (anything…, the group's rows)
    withholds: np.bool_


@provider
@dataclass(frozen=True)
class OneShotRegressions:
    """A source's regressions in one arm."""

    site: SiteName
    layout: Layout
    policy: Policy

    def project(self, group: Group, target_mean: FloatArray) -> _ArmFit:
        """The projection (φ, ψ) of φ on ψ, and the influence on the mediated terms' means."""
        psi, phi = both = bases(self.layout)
        matrix, kept = self._basis(psi, group)
        coefficients, solver, residuals = regress(
            compress(psi, kept), matrix[kept], design(phi, group.rows.x)
        )
        projection = np.zeros((len(phi), len(psi)))
        projection[:, kept] = coefficients
        in_both = [index for index, term in enumerate(phi) if term in psi]
        projection[in_both] = np.eye(len(psi))[[psi.index(phi[index]) for index in in_both]]
        influence = residuals[both.mediated] * (target_mean[kept] @ solver)
        return _ArmFit(projection, influence, matrix[~kept].any())

    def slopes(self, group: Group, evaluation: Evaluation, target_mean: FloatArray) -> _ArmFit:
        """γ (horizons, φ) from the outcome S + hazard residual, and its condensed influence."""
        phi, horizons = bases(self.layout).joint, len(self.layout.horizons)
        outcome = evaluation.regression(OUTCOME_STAGE) + evaluation.hazard_residual()
        matrix, kept = self._basis(phi, group)
        if not kept[: 1 + len(with_role(self.layout.columns, "mediator"))].all():
            raise CannotFitError("too few patients to show the effect of the mediator")
        slopes = np.zeros((horizons, len(phi)))
        slopes[:, kept], solver, residuals = regress(
            compress(phi, kept), matrix[kept], outcome.reshape(horizons, -1)
        )
        condensed = bases(self.layout).condensing(target_mean)[:, kept] @ solver
        return _ArmFit(slopes, condensed * residuals[:, None], matrix[~kept].any())

    def _basis(self, terms: tuple[Term, ...], group: Group) -> tuple[FloatArray, BoolArray]:
        """The design matrix, and which of its terms the rows can support."""
        training = regression_set(group.rows, self.layout.columns, 1, self.policy.min_cell)
        matrix = design(terms, training.x)
        return matrix, training.permitted(matrix)


@declare
@dataclass(frozen=True, eq=False)
class AnswerOnce(Step):
    """Give, by arm, your projection as a mediator source and your slopes as an outcome source.

    Earlier horizons enter only the mean over sources, so they are summed, times your share: the
    difference between two horizons could be one patient's event.
    """

    target_mean: FloatArray

    def _projection_shapes(self, layout: Layout) -> dict[int, Shape]:
        psi, phi = bases(layout)
        return dict.fromkeys((0, 1), (len(phi), len(psi)))

    def _slope_shapes(self, layout: Layout) -> dict[int, Shape]:
        return dict.fromkeys((0, 1), (1, len(bases(layout).joint)))

    def _earlier_shapes(self, layout: Layout, site: SiteName) -> dict[int, Shape]:
        shape = (len(layout.horizons) - 1, len(bases(layout).joint))
        return dict.fromkeys((0, 1) if _widths(layout, site).earlier else (), shape)

    def _own_square(self, layout: Layout, site: SiteName) -> dict[None, Shape]:
        return {None: (_widths(layout, site).own,) * 2}

    def _own_by_earlier(self, layout: Layout, site: SiteName) -> dict[None, Shape]:
        return {None: _widths(layout, site)}

    def _earlier_square(self, layout: Layout, setup: Setup, site: SiteName) -> dict[None, Shape]:
        earlier = _widths(layout, site).earlier
        return {None: (earlier, earlier)} if earlier and setup.resample is None else {}

    def _outcome_sources(self, key: Hashable, layout: Layout) -> list[str]:
        return layout.sites_at(OUTCOME_STAGE)

    projection = Gathered("coefficients", parts=_projection_shapes, form=Estimated)
    slopes = Gathered(
        "coefficients", parts=_slope_shapes, form=Estimated, patients_per_term=ROWS_PER_PARAMETER
    )
    earlier_slopes = Summed(
        "coefficients", parts=_earlier_shapes, form=Estimated, among=_outcome_sources
    )
    influence = Gathered("cross-products", parts=_own_square, form=Gram, thin_entries=True)
    with_earlier = Gathered(
        "cross-products", parts=_own_by_earlier, form=Products, thin_entries=True
    )
    earlier_influence = Summed(
        "cross-products",
        parts=_earlier_square,
        form=Gram,
        thin_entries=True,
        among=_outcome_sources,
    )

    def at_site(
        self,
        cohort: Cohort,
        groups: Groups,
        regressions: OneShotRegressions,
        fitter: LocalFitter,
        setup: Setup,
    ) -> Sending:
        layout, rows = regressions.layout, len(cohort)
        units, mediated = layout.units_of(regressions.site), len(bases(layout).mediated)
        own, earlier = [], np.zeros((0, rows))
        if MEDIATOR_STAGE in units:
            influence = np.zeros((2, mediated, rows))
            for arm in (0, 1):
                group = groups.at(MEDIATOR_STAGE, arm)
                fit = regressions.project(group, self.target_mean)
                influence[arm][..., group.places] = fit.influence
                yield self.projection(Estimated(fit.coefficients, group.rows.patient), arm)
                yield from [_WITHHELD] * bool(fit.withholds)
            own.append(influence.reshape(-1, rows))
        if OUTCOME_STAGE in units:
            influence = np.zeros((2, len(layout.horizons), 1 + mediated, rows))
            yield from self._as_outcome_source(groups, regressions, fitter, setup, influence)
            own.append(influence[:, -1].reshape(-1, rows))
            earlier = units[OUTCOME_STAGE].share * influence[:, :-1].reshape(-1, rows)
        if setup.resample is None:
            yield self.influence(Gram(np.vstack(own), cohort.patient))
            if len(earlier):
                yield self.with_earlier(Products(earlier, np.vstack(own), cohort.patient))
                yield self.earlier_influence(Gram(earlier, cohort.patient))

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
        spec, unit = replace(spec, mediator_density=False), layout.units_of(site)[OUTCOME_STAGE]
        by_arm = {each.arms[OUTCOME_STAGE]: index for index, each in enumerate(layout.estimands)}
        for arm, index in by_arm.items():
            group, fitted = groups.at(OUTCOME_STAGE, arm), FittedModels(models)
            predictor = Predictor(layout, spec, fitted, group.rows, min_cell, Cache(2**26), arm)
            evaluation = Evaluation(predictor, index, layout.select(OUTCOME_STAGE, unit))
            slopes, influence[arm][..., group.places], withholds = regressions.slopes(
                group, evaluation, self.target_mean
            )
            yield self.slopes(Estimated(slopes[-1:], group.rows.patient), arm)
            if len(slopes) > 1:
                yield self.earlier_slopes(
                    Estimated(unit.share * slopes[:-1], group.rows.patient), arm
                )
            yield from [_WITHHELD] * bool(withholds)


class _Widths(NamedTuple):
    """How many terms of influence a site's rows have: on its pairs, and on earlier horizons."""

    own: int
    earlier: int


def _widths(layout: Layout, site: str) -> _Widths:
    units, mediated = layout.units_of(site), len(bases(layout).mediated)
    condensed = 2 * (1 + mediated) * (OUTCOME_STAGE in units)
    own = 2 * mediated * (MEDIATOR_STAGE in units) + condensed
    return _Widths(own, condensed * (len(layout.horizons) - 1))
