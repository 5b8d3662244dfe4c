"""Which subgroups a site can give sums for, without singling a few patients out.

Its sums over everyone and over each released subgroup can be added and subtracted. If any such
combination rests on r patients, one of them has a leverage of at least 1/r in the design of those
indicators. So it is enough that every leverage stays below 1 / (min_cell − 1).
"""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from estimators.arrays import BoolArray
from estimators.cohort import Cohort
from estimators.models.newton import invert_independent
from fedsim.intake.setup import Setup


def releasable(groups: Sequence[Cohort], setup: Setup, min_cell: int) -> BoolArray:
    """For each subgroup, given every group of rows that the site may be asked to sum over.

    Covariates are taken in the study's order. Within one, the smallest levels are withheld first.
    """
    imputations = range(setup.specs[-1].imputation + 1)
    members = [
        np.array([subgroup.holds(x) for subgroup in setup.subgroups])
        for x in (rows.completed(n).x for rows in groups for n in imputations)
        if x.shape[1] >= min_cell
    ]
    released = np.zeros(len(setup.subgroups), dtype=bool)
    if not members:
        return released
    sizes = np.min([each.sum(axis=1) for each in members], axis=0)
    for _, levels in groupby(range(len(released)), key=lambda n: setup.subgroups[n].variable):
        candidates = sorted((n for n in levels if sizes[n] >= min_cell), key=sizes.__getitem__)
        released[candidates] = True
        while candidates and any(_isolates(each[released], min_cell) for each in members):
            released[candidates.pop(0)] = False
    return released


def _isolates(indicators: BoolArray, min_cell: int) -> bool:
    design = np.vstack([np.ones(indicators.shape[1]), indicators])
    leverage = np.sum(design * (invert_independent(design @ design.T) @ design), axis=0)
    return bool(leverage.max() * (min_cell - 1) > 1.0 - 1e-9)
