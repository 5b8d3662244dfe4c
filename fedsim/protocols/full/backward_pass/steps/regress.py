"""The hand-off: regress a later stage's predictions on this site's history, to get b."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from typing import Literal, NamedTuple, Self

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import root_weighted, weighted
from estimators.estimand.layout import Layout, Unit
from estimators.formulas.evaluation import Evaluation
from estimators.formulas.nested import (
    moment_learner,
    nested_outputs,
    nested_survival,
    nested_terms,
    supported_design,
)
from estimators.learners.base import ROWS_PER_PARAMETER, CannotFitError, TrainingSet, regression_set
from estimators.methods.specification import Specification
from estimators.models.basis import design
from estimators.models.newton import invert_independent
from estimators.nuisances.fitted import MomentKey, NestedKey, TargetTotalKey
from estimators.nuisances.model_set import ModelSet
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Estimated, FittedModel, Gram, Mean, Products, Total
from fedsim.kernel.site.blurring import Blur
from fedsim.kernel.steps import Gathered, Note, Relayed, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.protocols.at_site.among import own_unit
from fedsim.protocols.at_site.disclosure import inspect_models
from fedsim.protocols.at_site.fitting import LocalFitter, fit_notes
from fedsim.protocols.at_site.groups import Evaluations, Group

_MOMENTS = "regression moments"


@declare
@dataclass(frozen=True)
class NestedLossKey:
    regression: NestedKey
    held_out: bool


class _Wanted(NamedTuple):
    spec: Specification
    unit: Unit
    key: NestedKey
    arm: int


class _BlurredFits(NamedTuple):
    """A pool member's terms as they enter its sums: with secret weights, and blurred.

    Its own fitted values on those take the place of its outcomes. Without a blur they have the same
    cross-products; with one, they keep it from moving the pool's solution.
    """

    terms: FloatArray
    solver: FloatArray  # takes outcomes to the site's own coefficients

    @classmethod
    def of(cls, on: Evaluation, stage: int, pool: Unit, matrix: FloatArray, blur: Blur) -> Self:
        kind = ("nested", stage, on.arms[stage])
        marks = on.rows.marks
        patients = pool.arm_rows[on.arms[stage]]
        weights = blur.weights(on.row_weights(stage), marks, patients, (*kind, on.spec.imputation))
        counted = weighted(matrix, weights)
        terms = blur.mixed(root_weighted(matrix, weights), marks, kind, on.spec.imputation)
        return cls(terms, counted.T @ invert_independent(matrix @ counted.T))

    def fitted(self, outcomes: FloatArray) -> FloatArray:
        return outcomes @ self.solver @ self.terms


def _first_terms(spec: Specification, layout: Layout, stage: int) -> int:
    """How many terms a parametric b has at a stage, which is the same for every unit."""
    return len(nested_terms(spec, layout, stage, layout.units(stage)[0]))


@declare
@dataclass(frozen=True)
class Regress(Step):
    """Fit b at a stage, or in a pool give its sums. With `refit`, after targeting.

    The target gives its total of the terms, from which the G-formula's weights follow.
    """

    stage: int
    refit: bool

    def specs(self, setup: Setup, layout: Layout) -> list[Specification]:
        specs = setup.point_analyses(layout)
        specs = tuple(spec for spec in specs if self.refit or not spec.subgroup)
        return [spec for spec in specs if spec.regresses(self.stage, self.refit)]

    def regressions(self, spec: Specification, layout: Layout, unit: Unit) -> dict[NestedKey, int]:
        """The distinct regressions of a unit, each with the arm that it is fitted in."""
        found = {}
        for estimand in layout.estimands:
            key = NestedKey.of(spec.number, self.stage, unit.name, estimand, self.refit)
            found[key] = estimand.arms[self.stage]
        return found

    def _own(self, setup: Setup, layout: Layout, site: str, pooled: bool) -> Iterator[_Wanted]:
        """A site's regressions, if its unit at this stage is, or is not, a pool."""
        unit = layout.units_of(site).get(self.stage)
        if unit is not None and unit.is_pool == pooled:
            for spec in self.specs(setup, layout):
                for key, arm in self.regressions(spec, layout, unit).items():
                    yield _Wanted(spec, unit, key, arm)

    def _model_shapes(self, setup: Setup, layout: Layout, site: SiteName) -> dict[NestedKey, Shape]:
        return {each.key: (each.spec.folds,) for each in self._own(setup, layout, site, False)}

    def _loss_shapes(
        self, setup: Setup, layout: Layout, site: SiteName
    ) -> dict[NestedLossKey, Shape]:
        keys = self._model_shapes(setup, layout, site)
        return {NestedLossKey(key, held_out): () for key in keys for held_out in (False, True)}

    def _cross_shapes(self, setup: Setup, layout: Layout, site: SiteName) -> dict[NestedKey, Shape]:
        outputs = prod(nested_outputs(layout, self.stage, self.refit))
        return {
            key: (outputs, len(nested_terms(spec, layout, self.stage, unit)))
            for spec, unit, key, _ in self._own(setup, layout, site, True)
        }

    def _gram_shapes(self, setup: Setup, layout: Layout, site: SiteName) -> dict[MomentKey, Shape]:
        shapes: dict[MomentKey, Shape] = {}
        for spec, unit, _, arm in self._own(setup, layout, site, pooled=True):
            terms = len(nested_terms(spec, layout, self.stage, unit))
            shapes[self.moment("inverse", spec, unit, arm)] = (terms, terms)
        return shapes

    def _carries(
        self, setup: Setup, layout: Layout, site: str, pooled: bool
    ) -> dict[MomentKey, Shape]:
        return {
            self.moment("carry", spec, unit, arm): tuple(
                _first_terms(spec, layout, self.stage + j) for j in (0, 1)
            )
            for spec, unit, _, arm in self._own(setup, layout, site, pooled)
            if self.carries(spec)
        }

    def _carry_shapes(self, setup: Setup, layout: Layout, site: SiteName) -> dict[MomentKey, Shape]:
        return self._carries(setup, layout, site, False)

    def _carry_sum_shapes(
        self, setup: Setup, layout: Layout, site: SiteName
    ) -> dict[MomentKey, Shape]:
        return self._carries(setup, layout, site, True)

    def needs_target(self, setup: Setup) -> bool:
        is_first = self.stage == 0 and not self.refit
        return is_first and any(spec.implies_weights for spec in setup.specs)

    def _total_shapes(
        self, setup: Setup, layout: Layout, site: SiteName
    ) -> dict[TargetTotalKey, Shape]:
        return {
            TargetTotalKey(spec.number, site): (_first_terms(spec, layout, 0),)
            for spec in (setup.analyses(layout) if self.needs_target(setup) else ())
            if spec.implies_weights and site in layout.targets_of(spec.subgroup)
        }

    def moment(
        self, kind: Literal["inverse", "carry"], spec: ModelSet, unit: Unit, arm: int
    ) -> MomentKey:
        return MomentKey(kind, spec.number, self.stage, unit.name, arm)

    def carries(self, spec: Specification) -> bool:
        """Whether implied weights must be carried on to a further block of mediators."""
        return spec.implies_weights and not self.refit and self.stage + 2 < spec.stages

    models = Relayed("fitted models", parts=_model_shapes, form=FittedModel, inspect=inspect_models)
    losses = Gathered(
        "losses", parts=_loss_shapes, form=Mean, thin_entries=True, outcomes=(), rounded="relative"
    )
    carry = Relayed("coefficients", parts=_carry_shapes, form=Estimated, outcomes=())
    target_total = Relayed("means", parts=_total_shapes, thin_entries=True, outcomes=())
    gram = Summed(
        _MOMENTS, parts=_gram_shapes, form=Gram, thin_entries=True, among=own_unit, outcomes=()
    )
    cross = Summed(
        _MOMENTS,
        parts=_cross_shapes,
        form=Products,
        thin_entries=True,
        patients_per_term=ROWS_PER_PARAMETER,
        among=own_unit,
        outcomes=(),
    )
    carry_sums = Summed(
        _MOMENTS,
        parts=_carry_sum_shapes,
        form=Products,
        thin_entries=True,
        among=own_unit,
        outcomes=(),
    )

    def at_site(
        self,
        evaluations: Evaluations,
        fitter: LocalFitter,
        setup: Setup,
        layout: Layout,
        site: SiteName,
        blur: Blur,
    ) -> Sending:
        for total in self._total_shapes(setup, layout, site):
            spec = setup.analyses(layout)[total.spec]
            rows = evaluations.target(spec).rows.completed(spec.imputation)
            matrix = design(nested_terms(spec, layout, 0, layout.units(0)[0]), rows.x)
            yield self.target_total(Total(weighted(matrix, rows.sampling), rows.patient), total)
        unit = layout.units_of(site).get(self.stage)
        if unit is None:
            return
        for spec in self.specs(setup, layout):
            distinct = {}  # several θ can share one regression
            for group, on in evaluations.of_stage(spec, self.stage, whole=True):
                key = NestedKey.of(spec.number, self.stage, unit.name, on.estimand, self.refit)
                distinct[key] = group, on
            if moment_learner(spec, unit) is None:
                for key, (group, evaluation) in distinct.items():
                    yield from self._fit(key, group, evaluation, evaluations, fitter)
                continue
            for arm in (0, 1):
                in_arm = {k: on for k, (_, on) in distinct.items() if on.arms[self.stage] == arm}
                if in_arm:
                    yield from self._least_squares(spec, unit, arm, in_arm, blur)

    def _outcomes(self, evaluation: Evaluation) -> FloatArray:
        predict = evaluation.targeted if self.refit else evaluation.regression
        return predict(self.stage + 1).reshape(-1, len(evaluation.rows))

    def _features(self, evaluation: Evaluation) -> TrainingSet:
        columns = evaluation.layout.columns
        min_cell = evaluation.predictor.min_cell
        link = evaluation.chain[self.stage]
        weights = evaluation.row_weights(self.stage)
        return regression_set(
            evaluation.rows, columns, link.depth, min_cell, since=link.since, weights=weights
        )

    def _fit(
        self,
        key: NestedKey,
        group: Group,
        whole: Evaluation,
        evaluations: Evaluations,
        fitter: LocalFitter,
    ) -> Sending:
        learner, folds = fitter.learner(whole.spec, "nested")
        models = []
        features = []
        nuisance = whole.chain[self.stage].model("nested")
        for fold in range(folds):
            on = evaluations.outside_fold(whole, self.stage, group, fold) if folds > 1 else whole
            seed = fitter.seed(nuisance, whole.spec.split, fold)
            features.append(self._features(on))
            fit = learner.fit(replace(features[-1], y=self._outcomes(on), seed=seed))
            yield from fit_notes(fit, "nested")
            models.append(fit.model)
        yield self.models(FittedModel(tuple(models), lambda fold, _: features[fold]), key)
        evaluations.fitted.keep(key, tuple(models))  # for the steps that follow in this round
        if not (self.refit or whole.spec.imputation):
            fitted = whole.predictor.out_of_fold(models, nuisance, lambda b, x: b.predict(x))
            errors = ((fitted - self._outcomes(whole)) ** 2).mean(axis=0)
            yield self.losses(Mean(errors, group.rows.patient), NestedLossKey(key, folds > 1))

    def _least_squares(
        self,
        spec: Specification,
        unit: Unit,
        arm: int,
        in_arm: dict[NestedKey, Evaluation],
        blur: Blur,
    ) -> Sending:
        """A site on its own solves for b. In a pool it gives the sums that b is solved from."""
        first = next(iter(in_arm.values()))
        layout = first.layout
        patient = first.rows.patient
        training = self._features(first)
        terms = nested_terms(spec, layout, self.stage, unit)
        matrix = supported_design(terms, training, unit.is_pool)
        if not np.array_equal(matrix, design(terms, training.x)):
            yield Note("its nested model leaves out terms or rows that too few patients support")
        outcomes = {key: self._outcomes(on) for key, on in in_arm.items()}
        carry_key = self.moment("carry", spec, unit, arm)
        carried = None
        if self.carries(spec):
            later = nested_terms(spec, layout, self.stage + 1, layout.units(self.stage + 1)[0])
            carried = design(later, first.rows.x) * matrix[0]
        if unit.is_pool:
            if matrix.any():
                fits = _BlurredFits.of(first, self.stage, unit, matrix, blur)
                yield self.gram(Gram(fits.terms, patient), self.moment("inverse", spec, unit, arm))
                for key, values in outcomes.items():
                    yield self.cross(Products(fits.terms, fits.fitted(values), patient), key)
                if carried is not None:
                    carry = Products(fits.fitted(carried), fits.terms, patient)
                    yield self.carry_sums(carry, carry_key)
            return
        if not matrix.any():
            raise CannotFitError("too few patients in an arm")
        counted = weighted(matrix, training.weights)
        gram = matrix @ counted.T
        for key, values in outcomes.items():
            b = nested_survival(spec, layout, self.stage, unit, gram, values @ counted.T)
            yield self.models(FittedModel((b,), lambda *_: training), key)
            first.predictor.fitted.keep(key, (b,))
        if carried is not None:
            solved = invert_independent(gram) @ (counted @ carried.T)
            yield self.carry(Estimated(solved, patient), carry_key)
