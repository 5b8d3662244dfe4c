"""Each site's summary of its columns, from which all agree on their coding."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import IntArray
from estimators.models.skewness import l_moments
from fedsim import limits
from fedsim.intake.instructions import Reading
from fedsim.intake.records import Records
from fedsim.intake.secret import SiteSecret
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Count, Estimated, Labels, Mean, RoundedMoments, Text
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Gathered, Sending, Shape, Step
from fedsim.protocols.handshake.steps.column_forms import ColumnForm, ColumnForms
from fedsim.protocols.handshake.steps.count_rows import CountRows, arms_for_margins
from fedsim.protocols.handshake.steps.tabulate import by_feature
from fedsim.tables.values import Levels, Values

EMPTY = "empty"
"""The kind of a column that fewer than `min_cell` patients have."""

MAIN_SHARE = 0.15
"""Of a site's patients, for a code to be one of its main ones."""

_FEWEST_FOR_SIZE = 20  # with fewer values, chance alone can move a mean of logarithms twofold
_SHAPE_STEP = 0.01  # standard deviations: under the error of an L-moment at a thousand patients
_SIZE_STEP = 0.2  # standard deviations: well below any change of unit


def _by_coded_column(step: Step, reading: Reading) -> dict[str, Shape]:
    return dict.fromkeys([reading.treatment, reading.event, *reading.features], ())


def _by_measured_column(step: Step, reading: Reading) -> dict[str, Shape]:
    return dict.fromkeys([reading.time[-1], *reading.features], (2,))


@declare
@dataclass(frozen=True)
class Describe(Step):
    """Give each column's categories, or its mean and variance.

    For comparing sites, `codes` lists the values of a column that has few. `size` is the mean and
    the standard deviation of log |x| in one that has many: a change of unit moves the first alone.
    """

    problems = CountRows.problems
    kind = Gathered("categories", parts=by_feature, form=Text)
    blank = Gathered("counts", parts=by_feature, form=Count)
    levels = Gathered("categories", parts=by_feature, form=Labels)
    # A column may be zero for all but a few patients, and the scale still needs its mean.
    mean = Gathered("means", parts=by_feature, form=Mean, thin_entries=True, outcomes=())
    variance = Gathered("variances", parts=by_feature, form=Mean, thin_entries=True, outcomes=())
    shape = Gathered("skewness", parts=_by_measured_column, form=Estimated, outcomes=())
    codes = Gathered("categories", parts=_by_coded_column, form=Labels)
    main_codes = Gathered("categories", parts=_by_coded_column, form=Labels)
    size = Gathered(
        "orders of magnitude",
        parts=_by_measured_column,
        form=RoundedMoments,
        dispensable=True,
        outcomes=(),
    )

    def at_site(
        self,
        records: Records,
        reading: Reading,
        policy: Policy,
        forms: ColumnForms,
        secret: SiteSecret,
    ) -> Sending:
        if not records.can_be_described(policy.min_cell):
            return
        arms = arms_for_margins(records, reading)
        for name, values in records.variables.items():
            yield from self._column(name, values, forms[name], arms, policy.min_cell)
            if forms[name].kind == "continuous":
                yield from self._moments(name, values, secret)
        for name, values in records.coded.items():
            yield from self._codes(name, values, values.levels(limits.CATEGORIES))
        if records.time is not None:
            yield from self._size(reading.time[-1], records.time, policy.min_cell)

    def _column(
        self, name: str, values: Values, form: ColumnForm, arms: IntArray | None, min_cell: int
    ) -> Sending:
        if form.kind == "empty":
            yield self.kind(Text(EMPTY), name)
            return
        if form.kind == "free text":
            yield self.problems(Text(_not_categories(name)))
            return
        filled = np.flatnonzero(~values.blank)
        if form.kind == "continuous":
            numbers = np.sort(values.numbers[filled])  # so that row order cannot matter
            if len(numbers) >= _FEWEST_FOR_SIZE:
                shape = np.round(l_moments(numbers) / numbers.std() / _SHAPE_STEP) * _SHAPE_STEP
                yield self.shape(Estimated(shape, filled), name)
            yield from self._size(name, numbers, min_cell)
        else:
            assert form.levels is not None
            labels, codes = form.levels
            spellings = list(map(values.spelling, labels))
            yield self.levels(Labels(spellings, codes, groups=arms), name)
        yield from self._codes(name, values, form.levels)
        yield self.kind(Text(values.kind), name)
        yield self.blank(Count(values.blank, np.arange(len(values.numbers)), groups=arms), name)

    def _moments(self, name: str, values: Values, secret: SiteSecret) -> Sending:
        filled = np.flatnonzero(~values.blank)
        filled = filled[np.argsort(values.numbers[filled])]  # so that row order cannot matter
        numbers = values.numbers[filled]
        moves = secret.moves_of_moments(numbers, filled)
        yield self.mean(Mean(numbers + moves[0], filled), name)
        yield self.variance(Mean((numbers - numbers.mean()) ** 2 + moves[1], filled), name)

    def _codes(self, name: str, values: Values, found: Levels | None) -> Sending:
        if found is None or max(map(len, found.labels), default=0) > limits.LABEL_LENGTH:
            return
        labels, codes = found.in_order()
        spellings = list(map(values.spelling, labels))
        counts = np.bincount(codes[codes >= 0])
        main = np.append(counts >= MAIN_SHARE * counts.sum(), False)[codes]
        yield self.codes(Labels(spellings, codes, counted=False), name)
        yield self.main_codes(Labels(spellings, np.where(main, codes, -1), counted=False), name)

    def _size(self, name: str, numbers: np.ndarray, min_cell: int) -> Sending:
        nonzero = np.flatnonzero(numbers)
        if len(nonzero) >= max(_FEWEST_FOR_SIZE, min_cell):
            yield self.size(
                RoundedMoments(np.log(np.abs(numbers[nonzero])), nonzero, _SIZE_STEP), name
            )


def _not_categories(name: str) -> str:
    return (
        f"column '{name}' looks like an identifier or free text (the limits are "
        f"{limits.CATEGORIES} categories of {limits.LABEL_LENGTH} characters). Remove it from the "
        "study, or group its values."
    )
