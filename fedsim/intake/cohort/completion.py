"""Making up for a site's blanks: covariates are imputed, and missed blocks weighted for."""

from dataclasses import replace
from itertools import product

import numpy as np

from estimators.arrays import BoolArray
from estimators.cohort import TIME_TOLERANCE, Cohort
from estimators.learners.base import Learner
from estimators.learners.stepwise import Stepwise
from estimators.nuisances.imputation import MirroredNoise, impute
from estimators.nuisances.missed import MissedBlock, MissedBlocks
from fedsim.disclosure.dominance import has_dominant_weight
from fedsim.intake.cohort.picking import Picker
from fedsim.intake.instructions import Reading
from fedsim.intake.setup import Setup
from fedsim.intake.visits import followed_past


def with_imputations(cohort: Cohort, picker: Picker, setup: Setup, min_cell: int) -> Cohort:
    """Without secret weights, the difference of two imputations' sums is of the patients with
    blanks. So where those are few in an arm, every imputation then gives them the same values."""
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
    for arm in (0, 1) if cohort.marks is None else ():
        rows = incomplete & (cohort.arm == arm)
        if len(np.unique(cohort.patient[rows])) < min_cell:
            imputed[..., rows] = imputed[:1, :, rows]
    return replace(cohort, x=np.vstack([imputed[0], cohort.x[ends[-1] :]]), imputed=imputed)


def with_missed_weighed(
    cohort: Cohort, picker: Picker, reading: Reading, setup: Setup, min_cell: int
) -> tuple[Cohort, list[MissedBlock]]:
    """One set of weights serves every imputation and split."""
    blocks = _missed_blocks(setup.specs[-1].learners["missingness"], picker, setup, min_cell)
    weighed, missed = blocks.weigh(cohort, _due(cohort, reading, setup))
    return weighed if reading.paper_preset else _without_dominant_weights(weighed, min_cell), missed


def _without_dominant_weights(cohort: Cohort, min_cell: int) -> Cohort:
    """Share out a weight that would show its patient, among all who ended alike in that arm.

    Where those are only a few it stays dominant, and the site cannot serve as a source.
    """
    if cohort.stands_for is None or cohort.ending is None:
        return cohort
    stands_for = cohort.stands_for.copy()
    for weights, arm in product(stands_for, (0, 1)):
        in_arm = (cohort.arm == arm) & (weights > 0)
        if has_dominant_weight(weights[in_arm], min_cell):
            capped = np.minimum(weights, np.sort(weights[in_arm])[-min_cell])
            for how in np.unique(cohort.ending[1, in_arm]):
                rows = in_arm & (cohort.ending[1] == how)
                weights[rows] = capped[rows] * weights[rows].sum() / capped[rows].sum()
    return replace(cohort, stands_for=stands_for)


def with_missed_weighed_by_history(
    cohort: Cohort, picker: Picker, reading: Reading, setup: Setup, min_cell: int
) -> Cohort:
    """Weights like 1 / ρ of an analysis that takes no account of the outcome, to check that by."""
    blocks = _missed_blocks(Stepwise(), picker, setup, min_cell)
    weighed, _ = blocks.weigh(replace(cohort, ending=None), _due(cohort, reading, setup))
    return replace(weighed, ending=cohort.ending)


def _missed_blocks(learner: Learner, picker: Picker, setup: Setup, min_cell: int) -> MissedBlocks:
    cuts = np.array(setup.grid[: setup.intervals]) + TIME_TOLERANCE * setup.grid[-1]
    return MissedBlocks(setup.columns, cuts.tolist(), learner, picker.seed("missed"), min_cell)


def _due(cohort: Cohort, reading: Reading, setup: Setup) -> BoolArray:
    time = None if cohort.ending is None else cohort.ending[0]
    return np.array([followed_past(time, len(cohort), x, setup.grid) for x in reading.measured_at])
