"""The hand-off: regress a later stage's predictions on this site's history, to get b."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Cohort
from estimators.evaluation import Evaluation
from estimators.fitted import NestedKey
from estimators.layout import Layout, Unit
from estimators.learners.base import ROWS_PER_PARAMETER, TrainingSet, regression_set
from estimators.models.basis import design
from estimators.nuisance import Nuisance
from estimators.regressions import moment_learner, nested_outputs, nested_terms, supported_design
from estimators.specification import Specification
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import FittedModel, Gram, Mean, Products
from fedsim.kernel.steps import Gathered, Note, Relayed, Sending, Shape, Step, Summed
from fedsim.kernel.supplies import SiteName
from fedsim.mediation.facts import Setup
from fedsim.mediation.site.disclosure import inspect_models
from fedsim.mediation.site.fitting import LocalFitter, fit_notes
from fedsim.mediation.site.groups import Evaluations, Group


@declare
@dataclass(frozen=True)
class DesignKey:
    """The design matrix of one unit's arm, which several regressions share."""

    spec: int
    unit: str
    arm: int


@declare
@dataclass(frozen=True)
class NestedLossKey:
    regression: NestedKey
    held_out: bool


def _first_terms(spec: Specification, layout: Layout, stage: int) -> int:
    """How many terms a parametric b has at a stage, which is the same for every unit."""
    return len(nested_terms(spec, layout, stage, layout.units(stage)[0]))


@declare
@dataclass(frozen=True)
class Regress(Step):
    """Fit b at a stage, or give the sums that it is solved from. With `refit`, after targeting.

    The target gives its mean of the terms, from which the G-formula's weights follow.
    """

    stage: int
    refit: bool

    def specs(self, setup: Setup) -> list[Specification]:
        return [spec for spec in setup.specs if spec.regresses(self.refit)]

    def regressions(self, spec: Specification, layout: Layout, unit: Unit) -> dict[NestedKey, int]:
        """The distinct regressions of a unit, each with the arm that it is fitted in."""
        return {
            NestedKey.of(spec.number, self.stage, unit.name, each, self.refit): each.arms[
                self.stage
            ]
            for each in layout.estimands
        }

    def _own(
        self, setup: Setup, layout: Layout, site: SiteName, from_sums: bool
    ) -> Iterator[tuple[Specification, Unit, NestedKey, int]]:
        unit = layout.units_of(site)[self.stage]
        for spec in self.specs(setup):
            if (moment_learner(spec, unit) is not None) == from_sums:
                for key, arm in self.regressions(spec, layout, unit).items():
                    yield spec, unit, key, arm

    def _model_shapes(self, setup: Setup, layout: Layout, site: SiteName) -> dict[NestedKey, Shape]:
        return {key: (spec.folds,) for spec, _, key, _ in self._own(setup, layout, site, False)}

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

    def _gram_shapes(self, setup: Setup, layout: Layout, site: SiteName) -> dict[DesignKey, Shape]:
        return {
            DesignKey(spec.number, unit.name, arm): (
                (len(nested_terms(spec, layout, self.stage, unit)),) * 2
            )
            for spec, unit, _, arm in self._own(setup, layout, site, True)
        }

    def _carry_shapes(self, setup: Setup, layout: Layout, site: SiteName) -> dict[DesignKey, Shape]:
        return {
            key: (terms, _first_terms(setup.specs[key.spec], layout, self.stage + 1))
            for key, (terms, _) in self._gram_shapes(setup, layout, site).items()
            if self._carries(setup.specs[key.spec])
        }

    def _mean_shapes(self, setup: Setup, layout: Layout) -> dict[int, Shape]:
        implying = (spec for spec in self.specs(setup) if spec.implies_weights)
        return {spec.number: (_first_terms(spec, layout, 0),) for spec in implying}

    def _carries(self, spec: Specification) -> bool:
        """Whether implied weights must be carried on to a further block of mediators."""
        return spec.implies_weights and not self.refit and self.stage + 2 < spec.stages

    models = Relayed("fitted models", parts=_model_shapes, form=FittedModel, inspect=inspect_models)
    losses = Gathered("losses", parts=_loss_shapes, form=Mean, thin_entries=True)
    gram = Summed("regression moments", parts=_gram_shapes, form=Gram, thin_entries=True)
    cross = Summed(
        "regression moments",
        parts=_cross_shapes,
        form=Products,
        thin_entries=True,
        patients_per_term=ROWS_PER_PARAMETER,
    )
    carry = Summed("regression moments", parts=_carry_shapes, form=Products, thin_entries=True)
    target_mean = Gathered("means", parts=_mean_shapes, form=Mean, thin_entries=True)

    def at_site(
        self,
        cohort: Cohort,
        evaluations: Evaluations,
        fitter: LocalFitter,
        setup: Setup,
        layout: Layout,
        site: SiteName,
    ) -> Sending:
        if site == layout.target:
            for number in self._mean_shapes(setup, layout):
                terms = nested_terms(setup.specs[number], layout, 0, layout.units(0)[0])
                yield self.target_mean(Mean(design(terms, cohort.x), cohort.patient), number)
            return
        unit = layout.units_of(site)[self.stage]
        for spec in self.specs(setup):
            distinct = {
                NestedKey.of(spec.number, self.stage, unit.name, on.estimand, self.refit): (
                    group,
                    on,
                )
                for group, on in evaluations.of_stage(spec, self.stage)
            }
            if moment_learner(spec, unit) is None:
                for key, (group, evaluation) in distinct.items():
                    yield from self._fit(key, group, evaluation, evaluations, fitter)
                continue
            for arm in (0, 1):
                in_arm = {k: on for k, (_, on) in distinct.items() if on.arms[self.stage] == arm}
                if in_arm:
                    yield from self._sums(DesignKey(spec.number, unit.name, arm), unit, in_arm)

    def _outcomes(self, evaluation: Evaluation) -> FloatArray:
        predict = evaluation.targeted if self.refit else evaluation.regression
        return predict(self.stage + 1).reshape(-1, len(evaluation.rows))

    def _features(self, evaluation: Evaluation) -> TrainingSet:
        columns, min_cell = evaluation.layout.columns, evaluation.predictor.min_cell
        return regression_set(evaluation.rows, columns, self.stage, min_cell)

    def _fit(
        self,
        key: NestedKey,
        group: Group,
        whole: Evaluation,
        evaluations: Evaluations,
        fitter: LocalFitter,
    ) -> Sending:
        learner, folds = fitter.learner(whole.spec, "nested")
        models, features = [], []
        for fold in range(folds):
            on = evaluations.outside_fold(whole, self.stage, group, fold) if folds > 1 else whole
            seed = fitter.seed(Nuisance("nested", self.stage), whole.spec.split, fold)
            features.append(self._features(on))
            fit = learner.fit(replace(features[-1], y=self._outcomes(on), seed=seed))
            yield from fit_notes(fit, "nested")
            models.append(fit.model)
        yield self.models(FittedModel(tuple(models), lambda fold, _: features[fold]), key)
        if not self.refit:
            fitted = whole.predictor.out_of_fold(models, self.stage, lambda b, x: b.predict(x))
            errors = ((fitted - self._outcomes(whole)) ** 2).mean(axis=0)
            yield self.losses(Mean(errors, group.rows.patient), NestedLossKey(key, folds > 1))

    def _sums(self, key: DesignKey, unit: Unit, in_arm: dict[NestedKey, Evaluation]) -> Sending:
        first = next(iter(in_arm.values()))
        spec, layout, rows = first.spec, first.layout, first.rows
        terms = nested_terms(spec, layout, self.stage, unit)
        matrix = supported_design(terms, self._features(first), unit.is_pool)
        if not np.array_equal(matrix, design(terms, rows.x)):
            yield Note("its nested model leaves out terms or rows that too few patients support")
        if not matrix.any():
            return
        yield self.gram(Gram(matrix, rows.patient), key)
        for regression, evaluation in in_arm.items():
            yield self.cross(Products(matrix, self._outcomes(evaluation), rows.patient), regression)
        if self._carries(spec):
            later = nested_terms(spec, layout, self.stage + 1, layout.units(self.stage + 1)[0])
            of_kept_rows = design(later, rows.x) * matrix[0]
            yield self.carry(Products(of_kept_rows, matrix, rows.patient), key)
