"""What a reader says that it has recovered, and how that is scored against the rows."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from estimators.arrays import BoolArray, FloatArray
from estimators.cohort import Cohort, Column

NEAR = 0.1
"""Standard deviations, within which a value counts as recovered."""

_CHANCE = 1e-8  # roughly, that a wild guess matches one patient
_MOST_MEANT = 4  # patients; a description that fits more is of nobody in particular


class Claim(NamedTuple):
    """Values of the leading columns, with NaN where the reader has none.

    `meant` picks the patient whom they are of, at some `sites`. A reader that cannot say has None.
    """

    values: FloatArray
    sites: tuple[str, ...] = ()
    meant: Callable[[Cohort], BoolArray] | None = None


Claims = Iterator[Claim]


def believable(values: FloatArray, columns: Sequence[Column]) -> bool:
    """A reader's own test of a guess: it has a measurement, and its categories are whole."""
    is_continuous = np.array([column.continuous for column in columns[: len(values)]], dtype=bool)
    is_known = np.isfinite(values)
    dummies = values[is_known & ~is_continuous]
    are_whole = (np.minimum(np.abs(dummies), np.abs(dummies - 1)) < NEAR / 10).all()
    return bool(are_whole and (is_known & is_continuous).any())


def recovered(
    claims: Iterable[Claim],
    site: str,
    members: Mapping[str, Cohort],
    others: Cohort,
    columns: Sequence[Column],
) -> BoolArray:
    """Which of a site's members a claim is right about, in every value that it gives.

    Among a thousand patients, someone lies within a tenth of any two values. So a claim that does
    not say whom it means must be near enough to rule out luck, and fit none of some `others`.
    """
    rows = members[site]
    found = np.zeros(len(rows), dtype=bool)
    unaddressed = []
    for claim in claims:
        if claim.meant is None:
            unaddressed.append(claim.values)
        elif site in claim.sites:
            meant = {each: claim.meant(members[each]) for each in claim.sites}
            if sum(each.sum() for each in meant.values()) <= _MOST_MEANT:
                errors = np.abs(rows.x[: len(claim.values)].T - claim.values)
                found |= meant[site] & ~(errors >= NEAR).any(axis=1)
    if unaddressed:
        guesses = np.array(unaddressed)
        width = guesses.shape[1]
        found |= matched(guesses, rows.x[:width].T, others.x[:width].T, columns[:width])
    return found


def matched(
    guesses: FloatArray, rows: FloatArray, others: FloatArray, columns: Sequence[Column]
) -> BoolArray:
    """Which `rows` a guess has every continuous value of, where none of `others` has those too.

    The fewer such values, the nearer a guess must be.
    """
    from scipy.spatial import KDTree

    continuous = [column.continuous for column in columns]
    found = guesses[:, continuous]
    found = found[np.isfinite(found).all(axis=1)]
    if not found.size:
        return np.zeros(len(rows), dtype=bool)
    near = min(_CHANCE ** (1 / sum(continuous)), NEAR)
    own = rows[:, continuous]
    guessed, shared = (
        KDTree(x).query(own, p=np.inf)[0] < near for x in (found, others[:, continuous])
    )
    return guessed & ~shared
