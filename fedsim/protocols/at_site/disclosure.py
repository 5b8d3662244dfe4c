"""The gate's rule for fitted models. It counts from the training records, not a learner's word."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from estimators.cohort import count_patients
from estimators.learners.base import ROWS_PER_PARAMETER, TrainingSet
from estimators.learners.support import has_thin_term, smallest_leaf
from estimators.models.basis import KNOTS, SHAPES, Term, with_role
from estimators.models.composite import Blend, Opaque, SideBySide
from estimators.models.linear import Linear
from estimators.models.trees import Trees
from estimators.nuisances.strata import Strata, StratifiedModel
from fedsim.disclosure.counts import is_small
from fedsim.disclosure.outcomes import OWNER_MAY_LOWER
from fedsim.kernel.contributions import FittedModel
from fedsim.kernel.policy import Policy, refuse_unless
from fedsim.kernel.site.gate import require_enough_for_terms
from fedsim.kernel.steps import Inspection, Shape

TrainedOn = Callable[[int, int], TrainingSet]
"""The records of a fold's model for a stratum. A model without strata is stratum 0."""

_AGREED_KNOTS = frozenset(np.round(KNOTS, 9).tolist())


def inspect_models(given: FittedModel, shape: Shape, policy: Policy) -> Inspection:
    """`given.model` has one model for each fold. `shape` is the most folds, and for a binary
    nuisance its arms and intervals."""
    most_folds, *extent = shape
    trained_on: TrainedOn = given.evidence
    refuse_unless(
        isinstance(given.model, tuple) and len(given.model) <= most_folds,
        "a model in an undeclared shape",
    )
    behind = []
    opaque = False
    for fold, model in enumerate(given.model):
        for stratum, of_stratum in _by_stratum(model, tuple(extent)).items():
            training = replace(trained_on(fold, stratum), min_cell=policy.min_cell)
            for part in _parts(of_stratum):
                behind.append(_patients_behind(part, training, policy))
                opaque |= isinstance(part, Opaque)
            refuse_unless(
                not (isinstance(model, StratifiedModel) and rests_on_a_few(model.strata, training)),
                f"a model whose rarer outcome fewer than {policy.min_cell} patients of an arm have",
                OWNER_MAY_LOWER,
            )
    return Inspection(min(behind, default=None), opaque)


def rests_on_a_few(strata: Strata, training: TrainingSet) -> bool:
    """Say whether, in an arm, only a few patients have a model's event or censoring, or lack its
    measurement. The paper's models, by arm and interval, are not held to that."""
    kind = strata.nuisance.kind
    if strata.stratified or kind not in ("hazard", "censoring", "missingness"):
        return False
    is_rarer = (training.y[0] > 0) != (kind == "missingness")
    (arm,) = training.x[with_role(training.columns, "arm")]
    counts = [count_patients(training.patient[is_rarer & (arm == each)]) for each in (0, 1)]
    return bool(is_small(np.array(counts), training.min_cell).any())


def _by_stratum(model: Any, extent: Shape) -> dict[int, Any]:
    if not isinstance(model, StratifiedModel):
        return {0: model}
    fixed = model.strata.fixed
    is_nominal = np.ptp(fixed, axis=1, keepdims=True) == 0  # one hazard for all of an arm
    known = (fixed == 0) | (fixed == 1) | np.isnan(fixed) | is_nominal
    refuse_unless(fixed.shape == extent and bool(known.all()), "strata in an undeclared shape")
    return model.models


def _parts(model: Any) -> Iterator[Any]:
    if isinstance(model, Blend | SideBySide):
        for inner in model.models:
            yield from _parts(inner)
    else:
        yield model


def _patients_behind(model: Any, training: TrainingSet, policy: Policy) -> int:
    if isinstance(model, Trees):
        on_grid = model.threshold.dtype.kind == "i" and model.threshold.max() <= len(KNOTS)
        refuse_unless(bool(on_grid), "a threshold that is not on the agreed grid")
        smallest = smallest_leaf(model, training)
        refuse_unless(
            smallest >= policy.min_cell,
            f"a leaf from fewer than {policy.min_cell} patients",
            "Raise the learner's smallest leaf size.",
        )
        return smallest
    if isinstance(model, Linear):
        _inspect_linear(model, training)
    else:
        refuse_unless(isinstance(model, Opaque), "an undeclared kind of model")
        _inspect_opaque(model, policy)
    return training.patients


def _inspect_linear(model: Linear, training: TrainingSet) -> None:
    terms = model.terms
    coefficients = model.coefficients
    refuse_unless(
        coefficients.shape[1:] == (len(terms),) and len(model.penalty) <= len(terms),
        "a model in an undeclared shape",
    )
    require_enough_for_terms(coefficients, training.patients, ROWS_PER_PARAMETER)
    refuse_unless(
        has_agreed_knots(terms),
        "a knot that is not on the agreed grid",
    )
    refuse_unless(
        not has_thin_term(list(compress(terms, np.count_nonzero(coefficients, axis=0))), training),
        f"a term that sets fewer than {training.min_cell} patients apart",
        "Have the learner keep to terms that the rows support, such as `training.main_terms()`.",
    )


def has_agreed_knots(terms: Iterable[Term]) -> bool:
    return all(f.shape in SHAPES and round(f.knot, 9) in _AGREED_KNOTS for t in terms for f in t)


def _inspect_opaque(model: Opaque, policy: Policy) -> None:
    refuse_unless(
        not model.holds_rows or policy.allow_row_models,
        f"a {model.name}, which holds its training rows",
        "Choose another learner. For synthetic data, set `privacy.allow_row_models` and "
        "`privacy.allow_opaque`, if the site's own policy lets you.",
    )
    refuse_unless(
        policy.allow_opaque,
        f"a {model.name}, which cannot be exported as plain data",
        "Choose another learner, or set `privacy.allow_opaque = true` if the site's own policy "
        "lets you.",
    )
