"""The secret that keys a site's blurring, and the marks by which its noise is dealt to rows.

The key is a digest of the site's rows and of a secret that the site keeps. A real site always has
one, so a copy of its rows cannot repeat its noise. An emulated site need not, and the same data
then give the same numbers on any machine.
"""

from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from estimators.arrays import FloatArray, IntArray
from fedsim.intake.holdings import Holdings
from fedsim.intake.instructions import Reading
from fedsim.intake.records import Records
from fedsim.intake.setup import Setup
from fedsim.kernel.policy import Policy, PolicyFile
from fedsim.kernel.site.blurring import Blur, count_deviation
from fedsim.kernel.supplies import SharedState, provider
from fedsim.storage.state import lasting_secret

Hashes = NDArray[np.uint64]

_ODD = np.uint64(0x9E3779B97F4A7C15)  # multiplying by it mixes the bits of a hash
_FEW_VALUES = 10  # a column with no more could be guessed from its counts


@provider
class SiteSecret:
    """A site's secret holds the keys of all its noise.

    `kept` is the policy's secret, or else that of a real site's folder. An emulated site with
    neither uses the one in its state folder if it has no continuous column, since such rows could
    be guessed. There is no `key` and there are no `marks` where rows stay as they are.
    """

    def __init__(
        self,
        records: Records,
        reading: Reading,
        policy: Policy,
        file: PolicyFile,
        holdings: Holdings,
    ) -> None:
        self.kept = file.secret or holdings.secret
        self.marks: IntArray | None = None
        self.key: str | None = None
        self._min_cell = policy.min_cell
        self._is_paper_preset = reading.paper_preset
        if reading.verbatim or policy.min_cell == 1:
            return
        hashes = np.zeros(records.rows, dtype=np.uint64)
        has_measurement = False
        for name, values in records.variables.items():
            codes, is_measured = _codes(
                values.numbers, values.is_numeric and name not in reading.categorical
            )
            hashes += scrambled(codes)
            has_measurement |= is_measured
        for numbers in (records.arm, records.event, records.time):
            if numbers is not None:
                hashes = scrambled(hashes + _codes(numbers, numbers is records.time)[0])
        if self.kept is None and not (has_measurement or holdings.simulated):
            self.kept = lasting_secret()
        self.marks = (hashes >> np.uint64(1)).astype(np.int64)
        digest = blake2b(np.sort(self.marks).astype("<i8").tobytes()).digest()
        self.key = blake2b((self.kept or "").encode(), key=digest).hexdigest()

    def moves_of_moments(self, numbers: FloatArray, rows: IntArray) -> tuple[float, float]:
        """Return the noise on the mean and the variance of a column's `numbers`, in some `rows`.

        The digest of the rows changes with a study's other columns, so several studies could be
        averaged. Where there is a kept secret, the column's own values take the digest's place.
        """
        if self.marks is None:
            return 0.0, 0.0
        if self.kept is None or self._is_paper_preset:
            return Blur(self.key).moments(numbers, self.marks[rows], self._min_cell)
        marks = (scrambled(_codes(numbers, True)[0]) >> np.uint64(1)).astype(np.int64)
        # One draw at two widths could be solved for, so the width is part of the key.
        return Blur(f"column {self._min_cell} {self.kept}").moments(numbers, marks, self._min_cell)


@provider
def blur_of(secret: SiteSecret, state: SharedState, reading: Reading, policy: Policy) -> Blur:
    setup = state.get(Setup.__name__)
    total_noise = 0.0 if reading.paper_preset else count_deviation(policy.min_cell)
    return Blur(secret.key, setup and setup.resample, total_noise)


def scrambled(values: Hashes) -> Hashes:
    """A hash of each unsigned 64-bit number."""
    hashes = (values + _ODD) * _ODD
    return hashes ^ (hashes >> np.uint64(29))


def _codes(numbers: FloatArray, may_be_measured: bool) -> tuple[Hashes, bool]:
    """What no change of labels, unit or sign alters: how many rows share a value, and for a
    measurement how far its rank is from the nearer end."""
    _, ranks, counts = np.unique(numbers, return_inverse=True, return_counts=True)
    filled = len(counts) - np.isnan(numbers).any()
    is_measured = may_be_measured and filled > _FEW_VALUES
    from_end = np.minimum(ranks + 1, filled - ranks) if is_measured else 0
    return (counts[ranks] + (from_end << 32)).astype(np.uint64), bool(is_measured)
