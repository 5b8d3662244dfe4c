"""Nested survival b: the regression of a later stage's survival on the history before it."""

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Column
from estimators.estimand.layout import Layout, Unit
from estimators.learners.base import Learner, TrainingSet
from estimators.learners.glm import Glm, least_squares
from estimators.learners.stepwise import REGRESSION_SPLINES, Stepwise, across_sites
from estimators.models.basis import Term, design
from estimators.models.linear import Linear
from estimators.nuisances.model_set import ModelSet


def nested_survival(
    spec: ModelSet, layout: Layout, stage: int, unit: Unit, gram: FloatArray, cross: FloatArray
) -> Linear:
    """b(L) = E[Sₖ(ν | L, M) | L, A = a*, S = p], by least squares from XᵀX and SᵀX.

    Any other learner of b is given the same outcomes S, at the site.
    """
    terms = nested_terms(spec, layout, stage, unit)
    penalty, _ = _from_sums(spec.learners["nested"]).prior(terms, nested_columns(layout, stage))
    return Linear(terms, least_squares(gram, cross, penalty), "identity", penalty)


def nested_survival_from_density(
    without_mediator: FloatArray, with_mediator: FloatArray, mediator_probability: FloatArray
) -> FloatArray:
    """b(L) = Σₘ Sₖ(ν | L, m) · μₚ(m | a*, L), for one binary mediator."""
    return without_mediator + mediator_probability * (with_mediator - without_mediator)


def moment_learner(spec: ModelSet, unit: Unit) -> Glm | None:
    """The GLM for b where b is solved from sums; None where a learner is given the rows."""
    learner = spec.learners["nested"]
    if unit.is_pool:
        return _from_sums(learner)
    return learner if isinstance(learner, Glm) and spec.folds == 1 else None


def _from_sums(learner: Learner) -> Glm:
    return REGRESSION_SPLINES if isinstance(learner, Stepwise) else across_sites(learner)


def nested_columns(layout: Layout, stage: int) -> tuple[Column, ...]:
    return layout.chain[stage].model("nested").columns(layout.columns)


def nested_terms(spec: ModelSet, layout: Layout, stage: int, unit: Unit) -> tuple[Term, ...]:
    """The terms of a b that is solved from sums."""
    learner = moment_learner(spec, unit)
    assert learner is not None
    return learner.terms(nested_columns(layout, stage), min(unit.arm_rows) // len(unit.sites))


def nested_outputs(layout: Layout, stage: int, refit: bool) -> tuple[int, ...]:
    """The shape (units…, horizons) of the outcomes that one unit regresses, all at once.

    They span the units of later stages; once targeted, those of earlier stages too.
    """
    spanning = layout.stages if refit else layout.stages[stage:]
    return (*layout.shape_at(stage, spanning), len(layout.horizons))


def supported_design(terms: tuple[Term, ...], training: TrainingSet, pooled: bool) -> FloatArray:
    """The design matrix of b, with what the rows cannot support set to zero.

    A site alone drops such terms. In a pool the terms are everyone's, so it drops the rows that
    have them instead, which leaves the regression valid.
    """
    matrix = design(terms, training.x)
    if not pooled:
        return matrix * training.permitted(matrix)[:, None]
    keep = np.ones(matrix.shape[1], dtype=bool)
    while True:
        unsupported = ~training.take(keep).permitted(matrix[:, keep])
        barred = matrix[unsupported].any(axis=0) & keep
        if not barred.any():
            return matrix * keep
        keep &= ~barred
