"""Multiple imputation of blank covariates within one site, by chained equations.

Each covariate is regressed on the others and, at a source, on the treatment, the mediators, the
event and its cumulative hazard (White and Royston, 2009); and on any sampling weight. Imputations
come in mirrored pairs: the second has the opposite noise, so that their mean depends very little on
the seed.
"""

from collections.abc import Sequence

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from estimators.cohort import Cohort
from estimators.learners.glm import fit_logistic
from estimators.models.linear import expit, logistic_information

# Chained equations forget their start in a few sweeps; five is the usual number in software.
_SWEEPS = 4


class MirroredNoise:
    """Two of these with one seed, of which one is `mirrored`, give opposite draws."""

    def __init__(self, seed: int, mirrored: bool) -> None:
        self._rng = np.random.default_rng(seed)
        self._sign = -1.0 if mirrored else 1.0

    def normal(self, size: int) -> FloatArray:
        return self._sign * self._rng.standard_normal(size)

    def uniform(self, size: int) -> FloatArray:
        return 0.5 + self._sign * (self._rng.random(size) - 0.5)


def impute(
    cohort: Cohort, variables: Sequence[slice], continuous: Sequence[bool], noise: MirroredNoise
) -> FloatArray:
    """The covariates with each NaN filled. Each of `variables` is a column, or some dummies."""
    width = variables[-1].stop
    blank = np.isnan(cohort.x[:width])
    x = np.vstack([cohort.x[:width], _auxiliaries(cohort, width), np.ones(len(cohort))])
    x[:width] = np.where(blank, np.nanmean(x[:width], axis=1, keepdims=True), x[:width])
    gaps = [
        (own, kind) for own, kind in zip(variables, continuous, strict=True) if blank[own].any()
    ]
    for _ in range(_SWEEPS if len(gaps) > 1 else 1):
        for own, is_continuous in gaps:
            others = np.delete(x, own, axis=0)[::-1]
            missing = blank[own.start]
            draw = _draw_numbers if is_continuous else _draw_levels
            x[own, missing] = draw(others, x[own], missing, noise)
    return x[:width]


def _auxiliaries(cohort: Cohort, covariates: int) -> FloatArray:
    """What else tells of a covariate. The target has none of it, and these are then dropped."""
    mediators = cohort.x[covariates:]
    points = cohort.last.max() + 1
    at_risk = np.bincount(cohort.last, minlength=points)[::-1].cumsum()[::-1]
    cumulative_hazard = (np.bincount(cohort.last, cohort.event, points) / at_risk).cumsum()
    seen = [cohort.observed > depth for depth in range(cohort.observed.max())]
    course = [cohort.event, cumulative_hazard[cohort.last], cohort.ended & ~cohort.event]
    design = [] if cohort.sampling is None else [np.log(cohort.sampling / cohort.sampling.mean())]
    found = np.vstack([cohort.arm, mediators, mediators * cohort.arm, *seen, *course, *design])
    return found[np.ptp(found, axis=1) > 0]


def _ridge(terms: int, rows: int) -> FloatArray:
    """Weak, unless the terms are many for the rows. The first is the intercept."""
    return np.r_[1e-3, np.full(terms - 1, 1.0 + terms**2 / rows)]


def _posterior_draw(centre: FloatArray, precision: FloatArray, normal: FloatArray) -> FloatArray:
    return centre + np.linalg.solve(np.linalg.cholesky(precision).T, normal)


def _draw_numbers(
    others: FloatArray, values: FloatArray, missing: BoolArray, noise: MirroredNoise
) -> FloatArray:
    """A linear prediction plus a quantile of the residuals, within the range that was seen."""
    x = others[:, ~missing]
    y = values[0, ~missing]
    precision = x @ x.T + np.diag(_ridge(*x.shape))
    fitted = np.linalg.solve(precision, x @ y)
    residuals = (y - fitted @ x) * np.sqrt(len(y) / max(len(y) - len(x), len(y) / 2))
    drawn = _posterior_draw(fitted, precision, residuals.std() * noise.normal(len(x)))
    ranks = noise.uniform(int(missing.sum())) * (len(y) - 1)
    errors = np.interp(ranks, np.arange(len(y)), np.sort(residuals))
    return np.clip(drawn @ others[:, missing] + errors, y.min(), y.max())


def _draw_levels(
    others: FloatArray, dummies: FloatArray, missing: BoolArray, noise: MirroredNoise
) -> FloatArray:
    """Each level in turn against all that remain, by logistic regression."""
    result = np.zeros((len(dummies), int(missing.sum())))
    remaining = ~missing
    for level, is_level in enumerate(dummies):
        x = others[:, remaining]
        y = is_level[None, remaining]
        normal = noise.normal(len(x))
        uniform = noise.uniform(result.shape[1])
        chance = np.full(len(uniform), y.max(initial=0.0))
        if y.any() and not y.all():
            penalty = _ridge(*x.shape)
            fitted = fit_logistic(x, y, penalty, None).coefficients
            precision = logistic_information(x, expit(fitted @ x)) + np.diag(penalty)
            chance = expit(_posterior_draw(fitted, precision, normal) @ others[:, missing])
        result[level] = (uniform < chance) & ~result.any(axis=0)
        remaining &= is_level == 0
    return result
