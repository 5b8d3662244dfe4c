"""The one-shot protocol's two rounds: the target's summary, and each source's one answer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from estimators.cohort import Cohort, history
from estimators.estimand.layout import Layout, Unit
from estimators.formulas.evaluation import Evaluation
from estimators.learners.base import CannotFitError, regression_set
from estimators.methods.lack_of_fit import (
    FittedRegression,
    curves_and_products,
    lack_of_fit,
    score_sums,
)
from estimators.methods.oneshot import bases, regress, tested_together
from estimators.models.basis import Term, design, with_role
from estimators.nuisances.cache import Cache
from estimators.nuisances.fitted import FittedModels, NuisanceKey
from estimators.nuisances.prediction import Predictor
from fedsim.disclosure.outcomes import ENDPOINTS
from fedsim.intake.cohort.picking import Picker
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, Gram, Mean, Products
from fedsim.kernel.policy import Policy
from fedsim.kernel.site.blurring import Blur
from fedsim.kernel.steps import (
    Caution,
    Entry,
    Gathered,
    Note,
    Relayed,
    Sending,
    Shape,
    Step,
    Summed,
)
from fedsim.kernel.supplies import SharedState, SiteName, provider
from fedsim.protocols.at_site.among import outcome_sources
from fedsim.protocols.at_site.fitting import LocalFitter
from fedsim.protocols.at_site.groups import Group, Groups
from fedsim.protocols.at_site.simplified import SimplifiedModels

MEDIATOR_STAGE = 0
OUTCOME_STAGE = 1
FALSE_ALARMS = 0.01  # in a study: once for all the sources' own tests, and once for the pooled one
MAY_BE_BIASED = 'so the estimates may be biased. Use `federation.protocol = "full"`'
_NO_TESTS = np.zeros((2, 0))
_WITHHELD = Note("its one-shot regression leaves out terms that too few patients support")


@declare
@dataclass(frozen=True)
class TargetSpread:
    """Names R, where R Rᵀ is the covariance of a target site's mean of ψ."""

    site: str


def target_root(layout: Layout, state: Mapping[Any, Any], between: FloatArray) -> FloatArray:
    """R for the whole target, under the secret rotation of its first site.

    `between` is what the differences between its sites' means add to the covariance.
    """
    roots = [
        x.size / layout.target_size * state[TargetSpread(at)] for at, x in layout.targets.items()
    ]
    if len(roots) == 1:
        return roots[0]
    variances, axes = np.linalg.eigh(between + sum(root @ root.T for root in roots))
    left, _, right = np.linalg.svd(roots[0])
    return axes * np.sqrt(np.maximum(variances, 0.0)) @ axes.T @ left @ right


@declare
@dataclass(frozen=True)
class SummarizeTarget(Step):
    """Give your mean of the basis ψ, and for the sources a root R of that mean's covariance.

    The variance needs only inner products of the sources' coefficients times R. So R is turned by
    a secret rotation, which keeps those coefficients from the coordinator.
    """

    def _vector(self, layout: Layout) -> dict[None, Shape]:
        return {None: (len(bases(layout).covariates),)}

    def _matrix(self, layout: Layout, site: SiteName) -> dict[TargetSpread, Shape]:
        return {TargetSpread(site): (len(bases(layout).covariates),) * 2}

    mean = Gathered("means", parts=_vector, form=Mean, thin_entries=True, outcomes=())
    spread = Relayed("cross-products", parts=_matrix, form=Estimated, outcomes=())

    def at_site(
        self,
        cohort: Cohort,
        layout: Layout,
        setup: Setup,
        picker: Picker,
        site: SiteName,
        blur: Blur,
    ) -> Sending:
        matrix = design(bases(layout).covariates, cohort.x)
        yield self.mean(Mean(matrix, cohort.patient))
        if setup.resample is None:
            matrix = blur.mixed(matrix, cohort.marks, ("target",))
            centred = (matrix - matrix.mean(axis=1, keepdims=True)) / len(cohort)
            variances, axes = np.linalg.eigh(centred @ centred.T)
            rotation, signs = np.linalg.qr(picker.generator("rotation").standard_normal(axes.shape))
            root = (
                axes * np.sqrt(np.maximum(variances, 0.0)) @ (rotation * np.sign(signs.diagonal()))
            )
            yield self.spread(Estimated(root, cohort.patient), TargetSpread(site))


class _ArmFit(NamedTuple):
    coefficients: FloatArray
    influence: FloatArray  # (anything…, the group's rows)
    remarks: list[Note | Caution]
    score_sums: FloatArray = _NO_TESTS  # for the pooled test of fit


@provider
@dataclass(frozen=True)
class OneShotRegressions:
    """A source's regressions in one arm."""

    site: SiteName
    layout: Layout
    policy: Policy
    setup: Setup
    simplified: SimplifiedModels

    def project(self, group: Group, of_target: FloatArray) -> _ArmFit:
        """The mediated terms' projection on ψ, times `of_target`, and their mean's influence."""
        psi, phi = both = bases(self.layout)
        matrix, kept = self._basis(psi, group)
        mediated = design(phi, group.rows.x)[both.mediated]
        coefficients, solver, residuals = regress(compress(psi, kept), matrix[kept], mediated)
        influence = residuals * (of_target[kept, 0] @ solver)
        fitted = FittedRegression(group.rows.x, matrix[kept], solver, residuals)
        remarks = self._remarks("the mediators", 0, fitted, matrix[~kept].any())
        return _ArmFit(coefficients @ of_target[kept], influence, remarks)

    def slopes(self, group: Group, evaluation: Evaluation, of_target: FloatArray) -> _ArmFit:
        """γ by horizon, condensed, from the doubly robust outcome S + hazard residual."""
        both = bases(self.layout)
        horizons = len(self.layout.horizons)
        outcome = evaluation.regression(OUTCOME_STAGE) + evaluation.residual(OUTCOME_STAGE)
        matrix, kept = self._basis(both.joint, group)
        if not kept[: 1 + len(with_role(self.layout.columns, "mediator"))].all():
            raise CannotFitError("too few patients to show the effect of the mediator")
        slopes, solver, residuals = regress(
            compress(both.joint, kept), matrix[kept], outcome.reshape(horizons, -1)
        )
        condensing = both.condensing(of_target)[:, kept]
        influence = condensing[: len(both.mediated) + 1] @ solver * residuals[:, None]
        fitted = FittedRegression(group.rows.x, matrix[kept], solver, residuals[-1:])
        remarks = self._remarks("survival", 1, fitted, matrix[~kept].any())
        sums = score_sums(fitted, tested_together(self.layout) if self._is_tested else ())
        return _ArmFit(slopes @ condensing.T, influence, remarks, sums[..., 0])

    @property
    def _is_tested(self) -> bool:
        """A bootstrap draw is not tested."""
        return self.setup.resample is None

    def _remarks(
        self, what: str, depth: int, fitted: FittedRegression, withheld: bool | np.bool_
    ) -> list[Note | Caution]:
        """Whether terms were withheld, and whether the basis misses."""
        found: list[Note | Caution] = [_WITHHELD] if withheld else []
        columns = self.layout.columns
        mediators = len(with_role(self.layout.columns, "mediator"))
        if self._is_tested:
            linear = fitted._replace(residuals=fitted.residuals[:mediators])
            sums = score_sums(linear, curves_and_products(history(columns, depth)))
            regressions = 4 * len(self.layout.sources)  # two in each arm
            if lack_of_fit(sums) < FALSE_ALARMS / regressions:
                found.append(Caution(f"the one-shot basis does not fit {what}, {MAY_BE_BIASED}"))
        return found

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
    between_targets: FloatArray

    def _projection_shapes(self, layout: Layout, setup: Setup) -> dict[int, Shape]:
        psi, _ = both = bases(layout)
        return dict.fromkeys((0, 1), (len(both.mediated), 1 + len(psi) * (setup.resample is None)))

    def _slope_shapes(self, layout: Layout, setup: Setup) -> dict[int, Shape]:
        return dict.fromkeys((0, 1), (1, sum(self._projection_shapes(layout, setup)[0])))

    def _earlier_shapes(self, layout: Layout, setup: Setup, site: SiteName) -> dict[int, Shape]:
        shape = (len(layout.horizons) - 1, self._slope_shapes(layout, setup)[0][1])
        return dict.fromkeys((0, 1) if _widths(layout, site).earlier else (), shape)

    def _own_square(self, layout: Layout, site: SiteName) -> dict[None, Shape]:
        return {None: (_widths(layout, site).own,) * 2}

    def _own_by_earlier(self, layout: Layout, site: SiteName) -> dict[None, Shape]:
        return {None: _widths(layout, site)}

    def _shared_by_earlier(self, layout: Layout, setup: Setup, site: SiteName) -> dict[None, Shape]:
        is_sent = setup.specs[0].discreet and self._earlier_square(layout, setup, site)
        width = 2 * (1 + 2 * len(bases(layout).mediated))
        return {None: (width, _widths(layout, site).earlier)} if is_sent else {}

    def _earlier_square(self, layout: Layout, setup: Setup, site: SiteName) -> dict[None, Shape]:
        earlier = _widths(layout, site).earlier
        return {None: (earlier, earlier)} if earlier and setup.resample is None else {}

    def _test_shapes(self, layout: Layout, setup: Setup) -> dict[None, Shape]:
        tested = len(tested_together(layout))
        return {None: (2, tested)} if tested and setup.resample is None else {}

    projection = Gathered("coefficients", parts=_projection_shapes, form=Estimated, outcomes=())
    slopes = Gathered("coefficients", parts=_slope_shapes, form=Estimated, outcomes=ENDPOINTS)
    earlier_slopes = Summed(
        "coefficients",
        parts=_earlier_shapes,
        form=Estimated,
        among=outcome_sources,
        outcomes=ENDPOINTS,
    )
    score_sums = Summed(
        "tests of fit",
        parts=_test_shapes,
        form=Estimated,
        among=outcome_sources,
        outcomes=ENDPOINTS,
    )
    influence = Gathered("cross-products", parts=_own_square, form=Gram, thin_entries=True)
    with_earlier = Gathered(
        "cross-products",
        parts=_own_by_earlier,
        form=Products,
        thin_entries=True,
        outcomes=ENDPOINTS,
    )
    means_with_earlier = Summed(
        "cross-products",
        parts=_shared_by_earlier,
        form=Products,
        outcomes=ENDPOINTS,
        thin_entries=True,
        among=outcome_sources,
    )
    """In place of that under `auto`: of a mediator source's terms and then an outcome source's,
    each times its share."""
    earlier_influence = Summed(
        "cross-products",
        parts=_earlier_square,
        form=Gram,
        thin_entries=True,
        among=outcome_sources,
    )

    def at_site(
        self,
        cohort: Cohort,
        groups: Groups,
        regressions: OneShotRegressions,
        fitter: LocalFitter,
        setup: Setup,
        state: SharedState,
    ) -> Sending:
        layout = regressions.layout
        of_target = self.target_mean[:, None]
        if setup.resample is None:
            of_target = np.hstack([of_target, target_root(layout, state, self.between_targets)])
        rows = len(cohort)
        units = layout.units_of(regressions.site)
        mediated = len(bases(layout).mediated)
        own = []
        earlier = np.zeros((0, rows))
        if MEDIATOR_STAGE in units:
            influence = np.zeros((2, mediated, rows))
            for arm in (0, 1):
                group = groups.at(MEDIATOR_STAGE, arm)
                fit = regressions.project(group, of_target)
                influence[arm][..., group.places] = fit.influence
                yield self.projection(Estimated(fit.coefficients, group.rows.patient), arm)
                yield from fit.remarks
            own.append(influence.reshape(-1, rows))
        if OUTCOME_STAGE in units:
            influence = np.zeros((2, len(layout.horizons), 1 + mediated, rows))
            yield from self._as_outcome_source(
                groups, regressions, fitter, setup, of_target, influence
            )
            own.append(influence[:, -1].reshape(-1, rows))
            earlier = units[OUTCOME_STAGE].share * influence[:, :-1].reshape(-1, rows)
        if setup.resample is None:
            yield self.influence(Gram(np.vstack(own), cohort.patient))
            if len(earlier):
                yield self._with_earlier(own, earlier, units, setup, cohort.patient)
                yield self.earlier_influence(Gram(earlier, cohort.patient))

    def _with_earlier(
        self,
        own: Sequence[FloatArray],
        earlier: FloatArray,
        units: Mapping[int, Unit],
        setup: Setup,
        patients: IntArray,
    ) -> Entry:
        if not setup.specs[0].discreet:
            return self.with_earlier(Products(earlier, np.vstack(own), patients))
        shared = np.vstack([x.share * terms for x, terms in zip(units.values(), own, strict=True)])
        return self.means_with_earlier(
            Products(earlier, shared, patients), at=np.s_[-len(shared) :]
        )

    def _as_outcome_source(
        self,
        groups: Groups,
        regressions: OneShotRegressions,
        fitter: LocalFitter,
        setup: Setup,
        of_target: FloatArray,
        influence: FloatArray,
    ) -> Sending:
        """Give γ by arm, and fill in each row's `influence` on it. λ and g never leave the site."""
        layout = regressions.layout
        site = regressions.site
        min_cell = regressions.policy.min_cell
        (spec,) = setup.specs
        models = {}
        for nuisance, _ in spec.needs:
            fit = fitter.fit(spec, nuisance)
            models[NuisanceKey(spec.number, nuisance, site)] = fit.models
            yield from fit.notes
        spec = replace(spec, mediator_density=False)
        unit = layout.units_of(site)[OUTCOME_STAGE]
        by_arm = {each.arms[OUTCOME_STAGE]: index for index, each in enumerate(layout.estimands)}
        sums = []
        patients = []
        for arm, index in by_arm.items():
            group = groups.at(OUTCOME_STAGE, arm)
            fitted = FittedModels(models, regressions.simplified.own_rates)
            predictor = Predictor(
                layout, spec, fitted, group.rows, min_cell, Cache(2**26), arm, site
            )
            evaluation = Evaluation(predictor, index, layout.select(OUTCOME_STAGE, unit))
            slopes, influence[arm][..., group.places], remarks, own_sums = regressions.slopes(
                group, evaluation, of_target
            )
            sums.append(own_sums)
            patients.append(group.rows.patient)
            yield self.slopes(Estimated(slopes[-1:], group.rows.patient), arm)
            if len(slopes) > 1:
                yield self.earlier_slopes(
                    Estimated(unit.share * slopes[:-1], group.rows.patient), arm
                )
            yield from remarks
        both_arms = np.sum(sums, axis=0)
        if both_arms.size:
            yield self.score_sums(Estimated(both_arms, np.concatenate(patients)))


class _Terms(NamedTuple):
    """How many terms of influence a site's rows have: on its pairs, and on earlier horizons."""

    own: int
    earlier: int


def _widths(layout: Layout, site: str) -> _Terms:
    units = layout.units_of(site)
    mediated = len(bases(layout).mediated)
    condensed = 2 * (1 + mediated) * (OUTCOME_STAGE in units)
    own = 2 * mediated * (MEDIATOR_STAGE in units) + condensed
    return _Terms(own, condensed * (len(layout.horizons) - 1))
