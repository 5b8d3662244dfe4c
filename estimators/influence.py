"""What each row adds to each of the five estimators.

Every estimator is the target's mean of a regression, plus weighted sums of residuals over the
groups of the chain; some leave out one part or the other.
"""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import FloatArray
from estimators.chain import Chain
from estimators.evaluation import Evaluation
from estimators.recipe import Recipe

_WEIGHTING = ("ipw", "ipcw")


def target_term(estimator: str, evaluation: Evaluation) -> FloatArray:
    """The regression that the target averages; zero for the weighting estimators."""
    if estimator in _WEIGHTING:
        return np.zeros((1, len(evaluation.rows)))
    return evaluation.targeted(0) if estimator == "tmle" else evaluation.regression(0)


def residual(estimator: str, evaluation: Evaluation, stage: int) -> FloatArray:
    """What the rows of a stage's group contribute, before weighting."""
    if estimator == "ipw":
        return evaluation.regression(evaluation.outcome)
    if estimator == "ipcw":
        return _weighted_survivors(evaluation)
    if stage == evaluation.outcome:
        if estimator == "tmle":
            return evaluation.targeted_hazard(own_rows=True)[1]
        return evaluation.hazard_residual()
    regression = evaluation.targeted if estimator == "tmle" else evaluation.regression
    return regression(stage + 1) - regression(stage)


def _weighted_survivors(evaluation: Evaluation) -> FloatArray:
    """I(at risk at ν and no event at ν) / G(ν−), or as printed I(T̃ > ν) / G(ν)."""
    at_risk, event = evaluation.risk()
    inverse = evaluation.inverse_uncensored()
    if evaluation.recipe.printed_ipcw:
        beyond = evaluation.rows.last > np.arange(1, len(event) + 1)[:, None]
        return evaluation.at_horizons(beyond * inverse[..., 1:, :])
    return evaluation.at_horizons((at_risk & ~event) * inverse)


@dataclass(frozen=True, eq=False)
class Solution:
    """θ, and what the influence function needs; all arrays are (θ, units…, horizons).

    A source row's influence is weight × (residual − centre) / scale, by stage. A target row's is
    (term − target centre) / n₀.
    """

    theta: FloatArray
    target_centre: FloatArray
    centres: dict[int, FloatArray]
    scales: dict[int, FloatArray]
    equation: float  # the largest weighted residual left in any cell


def combine(
    estimator: str, recipe: Recipe, chain: Chain, plug_in: FloatArray, sums: dict[int, FloatArray]
) -> Solution:
    """Assemble θ from the target's mean, and by stage the sums of weight × residual and weight."""
    zero = np.zeros_like(plug_in)
    if estimator == "gformula":  # its implied weights sum to one, and its residuals to zero
        stages = recipe.weighted_stages(estimator)
        return Solution(
            plug_in, plug_in, dict.fromkeys(stages, zero), dict.fromkeys(stages, zero + 1), 0.0
        )
    scales = {j: s[1] if recipe.normalize else zero + chain.target_rows for j, s in sums.items()}
    means = {stage: sums[stage][0] / scales[stage] for stage in sums}
    correction = sum(means.values(), start=zero)
    theta = plug_in if estimator == "tmle" else plug_in + correction
    equation = float(np.abs(correction).max())
    if recipe.normalize:
        return Solution(theta, plug_in, means, scales, equation)
    return Solution(theta, theta, dict.fromkeys(sums, zero), scales, equation)
