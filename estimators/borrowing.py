"""Borrowing strength: one model across sites, with site as a covariate."""

from collections.abc import Sequence

import numpy as np

from estimators.arrays import IntArray
from estimators.cohort import Column
from estimators.models.basis import Term


def own_terms(terms: Sequence[Term], columns: Sequence[Column]) -> list[int]:
    """The terms that each site keeps to itself: its intercept, and the effects of treatment and
    mediators, so that borrowing does not erase the heterogeneity under study."""
    return [
        index
        for index, term in enumerate(terms)
        if all(columns[f.column].role in ("arm", "mediator") and f.shape == "linear" for f in term)
    ]


def parameter_positions(terms: int, own: Sequence[int], sites: int) -> IntArray:
    """(sites, terms): where each site's coefficients lie among the joint parameters.

    The first site's come first, and then the own terms of each other site.
    """
    positions = np.tile(np.arange(terms), (sites, 1))
    positions[1:, own] = terms + np.arange((sites - 1) * len(own)).reshape(sites - 1, len(own))
    return positions
