"""An estimator that needs one answer from each source.

Survival is taken to be linear in a basis φ(L, M), so that θ[k, p] = γₖ · mₚ. Source k regresses
a doubly robust outcome on φ to get γₖ. Source p regresses φ on a basis ψ(L), and standardises the
result to the target's mean of ψ to get mₚ. Neither needs anything from another source.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import history
from estimators.estimand.layout import Layout, UnitSelection
from estimators.methods.base import Estimator
from estimators.methods.lack_of_fit import modifiers
from estimators.models.basis import Factor, Term, spline_terms, with_role
from estimators.models.newton import MOST_LEVERAGE, invert_independent
from estimators.nuisances.model_set import ModelSet
from estimators.variance.covariance import Loading

# Nothing shrinks these regressions, so each term adds about a thirtieth to the variance.
_ROWS_PER_TERM = 30
# Room for the fine splines of one continuous column beside the coarser families.
_MOST_TERMS = 60
# So that a site never sends nearly as many score sums as an arm has patients.
_ROWS_PER_TEST = 5
_SPLINE_RIDGE = 0.1
"""A tenth of one row's information. Splines of two widths are all but collinear without it."""


@dataclass(frozen=True)
class OneShot(Estimator):
    """It needs λ and g for its doubly robust outcome, and neither weights nor b."""

    name = "oneshot"
    title = "One-shot"
    preference = 6
    variance = "sandwich"
    uses_nested = False

    def weighted_stages(self, spec: ModelSet) -> range:
        return range(0)


class Bases(NamedTuple):
    covariates: tuple[Term, ...]  # ψ(L)
    joint: tuple[Term, ...]  # φ(L, M), which includes ψ

    @property
    def mediated(self) -> list[int]:
        """The terms of φ that are not in ψ. Only their means differ between mediator sources."""
        return [index for index, term in enumerate(self.joint) if term not in self.covariates]

    def condensing(self, of_target: FloatArray) -> FloatArray:
        """Reduces γ to its mediated terms, and the rest times `of_target` (ψ, anything)."""
        on_covariates = np.zeros((of_target.shape[1], len(self.joint)))
        on_covariates[:, [self.joint.index(term) for term in self.covariates]] = of_target.T
        return np.vstack([np.eye(len(self.joint))[self.mediated], on_covariates])


def bases(layout: Layout) -> Bases:
    """ψ and φ, as rich as the smallest arm of any source can carry."""
    columns = layout.columns
    budget = min(_fewest_rows(layout) // _ROWS_PER_TERM, _MOST_TERMS)
    covariate_terms = spline_terms(history(columns, 0), budget)
    mediators = [(Factor(index),) for index in with_role(columns, "mediator")]
    joint = [term for term in spline_terms(columns, budget) if term not in covariate_terms]
    richer = [t for t in joint if any(columns[factor.column].role == "mediator" for factor in t)]
    ordered = dict.fromkeys([(), *mediators, *covariate_terms, *richer])
    return Bases(tuple(covariate_terms), tuple(ordered))


def tested_together(layout: Layout) -> list[Term]:
    """Terms that φ lacks, and whose tests the outcome sources pool: none could see them alone."""
    joint = bases(layout).joint
    offered = modifiers(layout.columns, _fewest_rows(layout) // _ROWS_PER_TEST)
    return [term for term in offered if term not in joint]


def _fewest_rows(layout: Layout) -> int:
    return min(min(unit.arm_rows) for units in layout.suppliers.values() for unit in units)


def regress(
    terms: Iterable[Term], matrix: FloatArray, y: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Coefficients (outputs, terms), (XᵀX)⁻¹X, and residuals corrected for leverage."""
    curved = [any(factor.shape != "linear" for factor in term) for term in terms]
    solver = invert_independent(matrix @ matrix.T + _SPLINE_RIDGE * np.diag(curved)) @ matrix
    coefficients = y @ solver.T
    leverage = np.minimum((solver * matrix).sum(axis=0), MOST_LEVERAGE)
    return coefficients, solver, (y - coefficients @ matrix) / np.sqrt(1.0 - leverage)


class OneShotSolution(NamedTuple):
    """θ, and how it moves with what the sources and the target sent.

    A mediator source's terms are (arms, mediated terms), and an outcome source's (arms, condensed
    terms) at the main horizon. Those of earlier horizons are (arms, horizons, condensed terms),
    times the source's share. The target's have unit variance, and are uncorrelated.
    """

    theta: FloatArray
    through_sources: dict[int, dict[str, Loading]]  # by stage and site
    through_earlier: Loading
    through_target: Loading


def combine(layout: Layout, slopes: FloatArray, projections: FloatArray) -> OneShotSolution:
    """θ[k, p] = γₖ · mₚ, where mₚ is source p's projection times the target's mean of ψ.

    Coefficients on ψ come multiplied by [that mean, R], where R Rᵀ is the mean's covariance.
    `slopes` (γ) is (outcome sources, arms, horizons, the mediated terms and then those products).
    Before the main horizon only its mean over sources matters. `projections` is (mediator sources,
    arms, mediated terms, those products).
    """
    mediator_arm, outcome_arm = np.array([estimand.arms for estimand in layout.estimands]).T
    slope, on_covariates = np.split(slopes[:, outcome_arm], [projections.shape[2]], axis=-1)
    projection = projections[:, mediator_arm]
    products = np.einsum("kchf,pcfs->cpkhs", slope, projection)
    products += on_covariates.swapaxes(0, 1)[:, None]
    mean = np.concatenate([projection[..., 0], np.ones((*projection.shape[:2], 1))], axis=-1)
    arm = np.eye(2)
    horizon = np.eye(len(layout.horizons))
    by_gamma = np.einsum("pcf,ca,hg->cphagf", mean, arm[outcome_arm], horizon)[:, :, None]
    by_stage = {
        0: np.einsum("kchf,ca->ckhaf", slope, arm[mediator_arm])[:, None],
        1: by_gamma[..., -1, :],
    }

    def loading(values: FloatArray, selection: UnitSelection) -> Loading:
        flat = values.reshape(*values.shape[:4], prod(values.shape[4:]))
        positions = [layout.positions(index, selection) for index in range(len(flat))]
        matrix = np.vstack([layout.reported(one, selection) for one in flat])
        return Loading(np.concatenate(positions), matrix).sorted()

    through_sources = {
        stage: {
            unit.name: loading(by_stage[stage], layout.select(stage, unit))
            for unit in layout.units(stage)
        }
        for stage in layout.stages
    }
    return OneShotSolution(
        products[..., 0],
        through_sources,
        loading(by_gamma[..., :-1, :], layout.every_unit),
        loading(products[..., 1:], layout.every_unit),
    )
