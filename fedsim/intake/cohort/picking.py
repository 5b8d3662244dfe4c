"""Whatever picks rows: folds, resamples and learners' seeds, all keyed by a secret of the site.

The secret is a digest of the site's encoded rows, keyed by any that the site keeps: see `secret`.
"""

from collections.abc import Sequence
from dataclasses import replace
from hashlib import blake2b

import numpy as np

from estimators.cohort import Cohort, Column, draw_folds
from fedsim.intake.secret import scrambled
from fedsim.intake.setup import Setup
from fedsim.kernel.seeds import derive_seed

JITTER = 0.01
"""The noise on a draw's continuous values, relative to their distance from the median.

Exact sums of the same rows could be solved for those rows, even with secret counts. This is far
too coarse for that, and adds a ten-thousandth to each variance.
"""


def in_canonical_order(cohort: Cohort, columns: Sequence[Column]) -> tuple[Cohort, bytes]:
    """The rows sorted by a hash of their contents, and a digest of them all.

    A continuous value enters by its rank, so the file's order, format and units cannot matter.
    """
    features = (
        np.unique(values, return_inverse=True)[1]
        if column.continuous
        else np.nan_to_num(values, nan=2)
        for column, values in zip(columns, cohort.x, strict=True)
    )
    hashes = np.zeros(len(cohort), dtype=np.uint64)
    for values in (cohort.arm, cohort.observed, cohort.last, cohort.how_ended, *features):
        hashes = scrambled(hashes + values.astype(np.uint64))
    ties = [
        x
        for part in (cohort.sampling, cohort.ending)
        if part is not None
        for x in np.atleast_2d(part)
    ]
    order = np.argsort(hashes)
    if ties and not np.diff(hashes[order]).all():
        order = np.lexsort([*ties, hashes])
    ordered = replace(cohort.take(order), patient=np.arange(len(cohort)))
    return ordered, blake2b(hashes[order].astype("<u8").tobytes()).digest()


class Picker:
    def __init__(self, digest: bytes, kept_secret: str | None, site: str, setup: Setup) -> None:
        self._secret = blake2b((kept_secret or "").encode(), key=digest).hexdigest()
        self._site = site
        self._setup = setup

    def seed(self, *purpose: str | int) -> int:
        return derive_seed(self._secret, self._setup.seed, self._site, *purpose)

    def generator(self, *purpose: str | int) -> np.random.Generator:
        return np.random.default_rng(self.seed(*purpose))

    def with_folds(self, cohort: Cohort) -> Cohort:
        columns = self._setup.columns
        specs = self._setup.specs
        discrete = [i for i, column in enumerate(columns) if column.depth and not column.continuous]
        flag = cohort.x[discrete[-1]] > 0 if discrete else cohort.observed > 0
        count = max(spec.folds for spec in specs)
        if count == 1:
            return cohort
        folds = [
            draw_folds(cohort.arm, cohort.event, flag, count, self.generator("folds", split))
            for split in range(max(spec.split for spec in specs) + 1)
        ]
        return replace(cohort, folds=np.array(folds))

    def resampled(self, cohort: Cohort, draw: int) -> Cohort:
        """A zero stands for a blank, so it stays as it is."""
        rng = self.generator("bootstrap", draw)
        drawn = cohort.take(np.sort(rng.integers(len(cohort), size=len(cohort))))
        for column, values in zip(self._setup.columns, drawn.x, strict=True):
            if column.continuous:
                noise = JITTER * rng.standard_normal(len(values)) * (values - np.nanmedian(values))
                values += noise * (values != 0)
        return drawn
