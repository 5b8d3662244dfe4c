"""An estimator that needs one answer from each source.

Survival is taken to be linear in a basis φ(L, M), so that θ[k, p] = γₖ · mₚ. Source k regresses
a doubly robust outcome on φ to get γₖ. Source p regresses φ on a basis ψ(L), and standardises the
result to the target's mean of ψ to get mₚ. Neither needs anything from another source.
"""

from collections.abc import Iterable

import numpy as np

from estimators.arrays import FloatArray
from estimators.chain import Chain
from estimators.covariance import Loading
from estimators.models.basis import Term, linear, spline_terms, with_role
from estimators.newton import invert_independent
from estimators.nuisance import history

_ROWS_PER_TERM = 30
_MOST_TERMS = 60
_SPLINE_RIDGE = 0.1
"""A tenth of one row's information. Splines of two widths are all but collinear without it."""


def bases(chain: Chain) -> tuple[tuple[Term, ...], tuple[Term, ...]]:
    """ψ and φ, as rich as the smallest arm of any source can carry."""
    columns, fewest_rows = chain.columns, min(map(min, chain.arm_rows.values()))
    budget = min(fewest_rows // _ROWS_PER_TERM, _MOST_TERMS)
    covariate_terms = spline_terms(history(columns, 0), budget)
    mediators = [(linear(index),) for index in with_role(columns, "mediator")]
    joint = [term for term in spline_terms(columns, budget) if term not in covariate_terms]
    richer = [t for t in joint if any(columns[factor[0]].role == "mediator" for factor in t)]
    ordered = dict.fromkeys([(), *mediators, *covariate_terms, *richer])
    return tuple(covariate_terms), tuple(ordered)


def regress(
    terms: Iterable[Term], matrix: FloatArray, y: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Coefficients (outputs, terms), (XᵀX)⁻¹X, and residuals corrected for leverage."""
    curved = [any(factor[1] != "linear" for factor in term) for term in terms]
    solver = invert_independent(matrix @ matrix.T + _SPLINE_RIDGE * np.diag(curved)) @ matrix
    coefficients = y @ solver.T
    leverage = np.minimum((solver * matrix).sum(axis=0), 0.9)
    return coefficients, solver, (y - coefficients @ matrix) / np.sqrt(1.0 - leverage)


def combine(
    chain: Chain, slopes: FloatArray, projections: FloatArray, target_mean: FloatArray
) -> tuple[FloatArray, dict[tuple[int, str], Loading], Loading]:
    """θ, each unit's loading by stage, and the loading of the target's mean.

    `slopes` (γ) is (outcome sources, arms, horizons, φ). `projections` is
    (mediator sources, arms, φ, ψ).
    """
    means = projections @ target_mean
    mediator_arm, outcome_arm = np.array(chain.arms).T
    slope, mean = slopes[:, outcome_arm], means[:, mediator_arm]
    arm, horizon = np.eye(2), np.eye(len(chain.horizons))
    by_stage = {
        0: np.einsum("kchf,ca->ckhaf", slope, arm[mediator_arm])[:, None],
        1: np.einsum("pcf,ca,hg->cphagf", mean, arm[outcome_arm], horizon)[:, :, None],
    }

    def loading(name: object, values: FloatArray, stage: int | None, unit: int = 0) -> Loading:
        chosen = chain.select(stage, unit)
        flat = values.reshape(*values.shape[:4], -1)
        cells = [chain.cells(index, chosen) for index in range(len(flat))]
        matrix = np.vstack([chain.to_cells(one, chosen) for one in flat])
        return Loading(name, np.concatenate(cells), matrix).sorted()

    loadings = {
        (stage, unit): loading((stage, unit), by_stage[stage], stage, index)
        for stage, units in enumerate(chain.stages)
        for index, unit in enumerate(units)
    }
    through_target = np.einsum("kchf,pcfs->cpkhs", slope, projections[:, mediator_arm])
    return through_target @ target_mean, loadings, loading("target", through_target, None)
