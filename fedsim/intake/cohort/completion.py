"""Filling a site's blank covariates, once for each imputation."""

from dataclasses import replace

import numpy as np

from estimators.cohort import Cohort
from estimators.nuisances.imputation import MirroredNoise, impute
from fedsim.intake.cohort.picking import Picker
from fedsim.intake.setup import Setup


def with_imputations(cohort: Cohort, picker: Picker, setup: Setup, min_cell: int) -> Cohort:
    """Where few patients of an arm have blanks, every imputation gives them the same values.
    Otherwise the difference of two imputations' sums would be theirs alone."""
    incomplete = np.isnan(cohort.x).any(axis=0)
    if not incomplete.any():
        return cohort
    covariates = [coding for coding in setup.codings if not coding.depth]
    ends = np.cumsum([len(coding.columns) for coding in covariates]).tolist()
    variables = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
    continuous = [coding.levels is None for coding in covariates]

    def imputation(number: int) -> np.ndarray:
        seed = picker.seed("imputation", number // 2, str(setup.resample))
        return impute(cohort, variables, continuous, MirroredNoise(seed, mirrored=number % 2 == 1))

    imputed = np.array([imputation(n) for n in range(setup.specs[-1].imputation + 1)])
    for arm in (0, 1):
        rows = incomplete & (cohort.arm == arm)
        if len(np.unique(cohort.patient[rows])) < min_cell:
            imputed[..., rows] = imputed[:1, :, rows]
    return replace(cohort, x=np.vstack([imputed[0], cohort.x[ends[-1] :]]), imputed=imputed)
