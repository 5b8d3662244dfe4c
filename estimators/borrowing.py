"""Borrowing strength: one model across sites, with site as a covariate."""

from collections.abc import Sequence

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import Column
from estimators.models.basis import Term


def borrowing_maps(terms: Sequence[Term], columns: Sequence[Column], sites: int) -> FloatArray:
    """Matrices (sites, terms, parameters) from shared parameters to each site's coefficients.

    Every site after the first has its own intercept and its own effects of treatment and
    mediators, so that borrowing does not erase the heterogeneity under study.
    """
    own = [
        index
        for index, term in enumerate(terms)
        if all(columns[f[0]].role in ("arm", "mediator") and f[1] == "linear" for f in term)
    ]
    maps = np.zeros((sites, len(terms), len(terms) + (sites - 1) * len(own)))
    maps[:, :, : len(terms)] = np.eye(len(terms))
    for site in range(1, sites):
        maps[site, own, : len(terms)] = 0.0
        maps[site, own, len(terms) + (site - 1) * len(own) + np.arange(len(own))] = 1.0
    return maps
