"""How a site keeps single patients out of the sums that it releases, and of their differences.

A nuisance model need not be fitted exactly, and a matrix of products only sets the speed of a fit
or the size of a variance. So both can take secret noise of about one patient's worth. The noise
follows from the site's secret and a purpose, so a request that is repeated gains nothing.
"""

from dataclasses import dataclass

import numpy as np

from fedsim.kernel.contributions import Array
from fedsim.kernel.seeds import generator

Purpose = tuple[str | int, ...]

WEIGHT_NOISE = 5.0
"""Patients' worth in a sum. Weights then add 25 / n to the variance of a fit on n patients."""
_WIDEST_WEIGHTS = 0.5  # their standard deviation, which that would pass below 100 patients

ENTRY_NOISE = 1.0
"""Patients' worth in each entry of a matrix, and of a total gradient."""
# Patients' worth of information. The noise fades in directions that have less, which hide no row
# that is not in a stronger one too, and where it would undo a Newton step.
_FAINT = 4.0


def count_deviation(min_cell: int) -> float:
    """Return the standard deviation of the noise in a total of counts, in patients."""
    return min_cell / 3


@dataclass(frozen=True)
class Blur:
    """Without a `secret` it changes nothing. `draw` numbers a bootstrap draw.

    Its methods take each record's `marks`: numbers that follow from the patient's own values, so
    that the noise does not depend on the order of rows or columns.
    """

    secret: str | None = None
    draw: int | None = None
    total_noise: float = 0.0  # in records, for a total of weights that is no public count

    def weights(
        self,
        given: Array | None,
        marks: Array | None,
        patients: int,
        purpose: Purpose,
        is_everyone: bool = False,
    ) -> Array | None:
        """Return the `given` weights times secret ones, for one model.

        Those are gamma, with mean 1 and standard deviation min(½, 5 / √`patients`), for those
        in the smallest sum that can be read. So the difference of two models' sums, or of two risk
        sets, takes in every patient. Their total is kept if it `is_everyone`'s. Any other would
        count those who are left out, so it gets noise.
        """
        if self.secret is None or marks is None or not len(marks):
            return given
        variance = min(_WIDEST_WEIGHTS**2, WEIGHT_NOISE**2 / patients)
        drawn = self._own("weights", *purpose).gamma(1 / variance, variance, len(marks))
        given = np.ones(len(marks)) if given is None else given
        weights = given * _dealt(drawn, marks)
        total = given.sum()
        if self.total_noise and not is_everyone:
            spread = min(_WIDEST_WEIGHTS, self.total_noise / len(marks)) ** 2
            total *= self._own("total", *purpose).gamma(1 / spread, spread)
        return weights * (total / weights.sum())

    def outcome_noise(self, marks: Array | None, share: float, purpose: Purpose) -> Array | None:
        """To add to each record's outcome. Over all sites, it moves a gradient as one more event
        would, with unknown covariates. This site has a `share` of their patients."""
        if self.secret is None or marks is None or not len(marks):
            return None
        drawn = self._own("outcomes", *purpose).standard_normal(len(marks))
        return _dealt(drawn, marks) * ENTRY_NOISE * np.sqrt(share / len(marks))

    def count_noise(
        self, shape: tuple[int, ...], min_cell: int, sites: int, purpose: Purpose
    ) -> Array:
        """Return this site's noise for counts that some `sites` add up. In their total it has the
        standard deviation `count_deviation`, so no small count can be told from its neighbours."""
        if self.secret is None:
            return np.zeros(shape)
        deviation = count_deviation(min_cell) / np.sqrt(sites)
        return self._own("counts", *purpose, *shape).normal(0.0, deviation, shape)

    def scattered(self, values: Array, marks: Array | None, purpose: Purpose) -> Array:
        """Spread values (lines, records) over all records by a secret orthogonal transform, which
        keeps their cross-products and parts them from anything else about each patient."""
        order = np.arange(values.shape[1]) if marks is None else np.argsort(marks, kind="stable")
        signs = self._own("signs", *purpose).choice([-1.0, 1.0], len(order))
        spectrum = np.fft.fft(values[:, order] * signs, norm="ortho")
        spread = np.empty_like(values)
        spread[:, order] = spectrum.real - spectrum.imag  # Hartley's transform
        return spread

    def mixed(self, terms: Array, marks: Array | None, kind: Purpose, copy: int = 0) -> Array:
        """Terms (lines, records) whose cross-products are blurred. See `mixing`."""
        return terms if self.secret is None else self.mixing(terms, marks, kind, copy) @ terms

    def mixing(self, terms: Array, marks: Array | None, kind: Purpose, copy: int = 0) -> Array:
        """T, such that T H Tᵀ is H = Σ x xᵀ plus about one patient's contribution in every entry.

        So no entry gives a patient, nor does any combination of entries. The first line is the
        intercept, and its entries are kept. With each other line in units of its typical value,
        and V Λ Vᵀ their centred cross-products, T = I + ½ V Λ^½ F (Vᵀ Z V) F Λ^−½ Vᵀ, for a
        symmetric normal Z and F = (Λ + 4)^−½. Half of Z is common to every `copy` of a `kind` of
        matrix and to every draw, so that neither their mean nor their difference is free of it.
        """
        result = np.eye(len(terms))
        nonzero = (terms[1:] != 0).sum(axis=1)
        used = 1 + nonzero.nonzero()[0]
        if self.secret is None or marks is None or not len(used) or not terms[0].any():
            return result
        lines = terms[used]
        sizes = np.sqrt(np.vecdot(lines, lines) / nonzero[used - 1])
        means = lines @ terms[0] / (terms[0] @ terms[0])
        lines -= means[:, None] * terms[0]
        lines /= sizes[:, None]
        information, axes = np.linalg.eigh(lines @ lines.T)
        is_real = information > 1e-9 * max(information[-1], 1.0)
        information, axes = information[is_real], axes[:, is_real]
        noise = axes.T @ self._symmetric(lines, marks, kind, copy) @ axes
        fading = (information + _FAINT) ** -0.5
        roots = np.sqrt(information)
        change = ENTRY_NOISE / 2 * (axes * (roots * fading)) @ noise @ (axes * (fading / roots)).T
        change *= sizes[:, None] / sizes
        result[used[:, None], used] += change
        result[used, 0] -= change @ means
        return result

    def moments(self, numbers: Array, marks: Array, min_cell: int) -> tuple[float, float]:
        """How far to move a column's mean and variance: as if each were rounded on a secret grid.

        A step is twice the pull of `min_cell` typical patients, or of the most extreme one if that
        is more. So the moments still follow any change of the column's unit or origin.
        """
        deviations = numbers - numbers.mean()
        variance = np.mean(deviations**2)
        if self.secret is None or not variance:
            return 0.0, 0.0
        furthest = np.abs(deviations).max()
        lean = deviations @ _in_unit_interval(marks)
        offsets = self._own("moments", f"{abs(lean) / np.sqrt(variance):.4g}").uniform(-1, 1, 2)
        of_mean = np.sign(lean) * max(min_cell * np.sqrt(variance), furthest) / len(numbers)
        of_variance = min(max(min_cell * variance, furthest**2) / len(numbers), 0.9 * variance)
        return float(offsets[0] * of_mean), float(offsets[1] * of_variance)

    def _symmetric(self, lines: Array, marks: Array, kind: Purpose, copy: int) -> Array:
        """Z. Each line's place in it follows from its values, unless those are a draw's."""
        shape = (len(lines),) * 2
        common = generator(str(self.secret), "entries", *kind).standard_normal(shape)
        both = common + self._own("entries", *kind, copy).standard_normal(shape)
        symmetric = (both + both.T) / 2
        if self.draw is not None:
            return symmetric
        leans = lines @ _in_unit_interval(marks)
        places = np.abs(leans).round(6).argsort(kind="stable").argsort()
        signs = np.where(leans < 0, -1.0, 1.0)
        return symmetric[places[:, None], places] * signs[:, None] * signs

    def _own(self, *purpose: str | int) -> np.random.Generator:
        return generator(str(self.secret), str(self.draw), *purpose)


def _dealt(drawn: Array, marks: Array) -> Array:
    """Random numbers, one to each record in the order of their marks."""
    dealt = np.empty(len(marks))
    order = np.argsort(marks)
    if not np.diff(marks[order]).all():  # a stable sort is slower, and needed only for ties
        order = np.argsort(marks, kind="stable")
    dealt[order] = drawn
    return dealt


def _in_unit_interval(marks: Array) -> Array:
    return marks / 2.0**63
