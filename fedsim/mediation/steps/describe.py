"""The first round: each site reads its rows, tests them, and summarises their columns."""

from dataclasses import dataclass

import numpy as np

from fedsim import limits
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Count, Flags, Labels, Mean, RoundedMoments, Text
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Caution, Gathered, Note, Risk, Sending, Shape, Step
from fedsim.kernel.supplies import SiteName
from fedsim.mediation.facts import Reading
from fedsim.mediation.site.checks.codes import check_codes
from fedsim.mediation.site.checks.followup import check_followup
from fedsim.mediation.site.checks.repeats import check_repeats
from fedsim.mediation.site.records import REASONS_LEFT_OUT, Records
from fedsim.mediation.steps.tabulate import Tabulating, by_feature
from fedsim.tables.values import Levels, Values

EMPTY = "empty"
"""The kind of a column that fewer than `min_cell` patients have."""

MAIN_SHARE = 0.15
"""Of a site's patients, for a code to be one of its main ones."""

_MOST_CODES = 10  # with more values, numbers are measurements
_FEWEST_FOR_SIZE = 20
_SIZE_STEP = 0.2  # standard deviations


def _by_reason(step: Step) -> dict[str, Shape]:
    return dict.fromkeys(REASONS_LEFT_OUT, ())


def _by_coded_column(step: Step, reading: Reading) -> dict[str, Shape]:
    return dict.fromkeys([reading.treatment, reading.event, *reading.features], ())


def _by_measured_column(step: Step, reading: Reading) -> dict[str, Shape]:
    return dict.fromkeys([reading.time[-1], *reading.features], (2,))


@declare
@dataclass(frozen=True)
class CountRows(Step):
    """Read your rows, and say how many can be analysed, what looks odd, or what stops you."""

    grid: tuple[float, ...]

    problems = Gathered[None]("problems", form=Text)
    rows = Gathered[None]("counts", form=Count)
    left_out = Gathered("counts", parts=_by_reason, form=Count)

    def at_site(
        self, records: Records, reading: Reading, policy: Policy, site: SiteName
    ) -> Sending:
        remarks = records.remarks
        for problem in remarks.problems:
            yield self.problems(Text(problem))
        if remarks.problems:
            return
        yield self.rows(Count(np.ones(records.rows), np.arange(records.rows)))
        for reason, selected in records.left_out.items():
            yield self.left_out(Count(selected, np.arange(len(selected))), reason)
        yield from map(Caution, remarks.cautions)
        if records.rows < policy.min_cell:
            return
        yield from map(Note, remarks.notes)
        yield from map(Risk, remarks.risks)
        yield from map(Caution, check_codes(records, reading, policy.min_cell))
        yield from map(Caution, check_followup(site, records, reading, self.grid[-1]))
        if reading.identifier is None:
            yield from map(Caution, check_repeats(records, reading))


@declare
@dataclass(frozen=True)
class Describe(CountRows, Tabulating):
    """The same, with each column's categories or its mean and variance, and the table by arm.

    For comparing sites, `codes` lists the values of a column that has few. `size` is the mean and
    the standard deviation of log |x| in one that has many: a change of unit moves the first alone.
    """

    kind = Gathered("categories", parts=by_feature, form=Text)
    blank = Gathered("counts", parts=by_feature, form=Count)
    levels = Gathered("categories", parts=by_feature, form=Labels)
    # A column may be zero for all but a few patients, and the scale still needs its mean.
    mean = Gathered("means", parts=by_feature, form=Mean, thin_entries=True)
    variance = Gathered("variances", parts=by_feature, form=Mean, thin_entries=True)
    positive = Gathered("orders of magnitude", parts=by_feature, form=Flags)
    codes = Gathered("categories", parts=_by_coded_column, form=Labels)
    main_codes = Gathered("categories", parts=_by_coded_column, form=Labels)
    size = Gathered("orders of magnitude", parts=_by_measured_column, form=RoundedMoments)

    def at_site(
        self, records: Records, reading: Reading, policy: Policy, site: SiteName
    ) -> Sending:
        yield from super().at_site(records, reading, policy, site)
        if records.remarks.problems or records.rows < policy.min_cell:
            return
        yield from self.tabulate_course(records, reading, self.grid)
        for name, values in records.variables.items():
            yield from self._column(name, values, records, name in reading.categorical, policy)
        for name, values in records.coded.items():
            yield from self._codes(name, values, values.levels(limits.CATEGORIES))
        if records.time is not None:
            yield from self._size(reading.time[-1], records.time, policy.min_cell)

    def _column(
        self, name: str, values: Values, records: Records, categorical: bool, policy: Policy
    ) -> Sending:
        filled, min_cell = np.flatnonzero(~values.blank), policy.min_cell
        if len(filled) < min_cell:
            yield self.kind(Text(EMPTY), name)
            return
        may_be_continuous = values.is_numeric and not categorical
        found = values.levels(_MOST_CODES if may_be_continuous else limits.CATEGORIES)
        if may_be_continuous and (found is None or len(found.labels) > 2):
            numbers = np.sort(values.numbers[filled])  # so that row order cannot matter
            yield self.mean(Mean(numbers, filled), name)
            yield self.variance(Mean((numbers - numbers.mean()) ** 2, filled), name)
            yield self.positive(Flags((numbers <= 0).sum() < min_cell and numbers.mean() > 0), name)
            yield from self._size(name, numbers, min_cell)
            yield from self.tabulate_numbers(name, values, records, min_cell)
        elif found is None or _identifies(found, min_cell):
            yield self.problems(Text(_not_categories(name)))
            return
        else:
            labels, codes = found = found.in_order()
            # A few blanks count with the largest level, so that no subtraction finds them.
            counted = codes[filled] if len(codes) - len(filled) >= min_cell else codes
            yield self.levels(Labels(list(map(values.spelling, labels)), counted), name)
            yield self.tabulate_levels(name, found, records, min_cell)
        yield from self._codes(name, values, found)
        yield self.kind(Text(values.kind), name)
        yield self.blank(Count(values.blank, np.arange(len(values.numbers))), name)

    def _codes(self, name: str, values: Values, found: Levels | None) -> Sending:
        if found is None or max(map(len, found.labels), default=0) > limits.LABEL_LENGTH:
            return
        labels, codes = found.in_order()
        spellings, counts = list(map(values.spelling, labels)), np.bincount(codes[codes >= 0])
        main = np.append(counts >= MAIN_SHARE * counts.sum(), False)[codes]
        yield self.codes(Labels(spellings, codes, counted=False), name)
        yield self.main_codes(Labels(spellings, np.where(main, codes, -1), counted=False), name)

    def _size(self, name: str, numbers: np.ndarray, min_cell: int) -> Sending:
        nonzero = np.flatnonzero(numbers)
        if len(nonzero) >= max(_FEWEST_FOR_SIZE, min_cell):
            yield self.size(
                RoundedMoments(np.log(np.abs(numbers[nonzero])), nonzero, _SIZE_STEP), name
            )


def _identifies(found: Levels, min_cell: int) -> bool:
    """Whether a column's labels are long, or mostly rare."""
    labels, codes = found
    counts = np.bincount(codes[codes >= 0])
    mostly_rare = len(labels) >= 10 and counts[counts < min_cell].sum() > len(codes) / 2
    return bool(mostly_rare or max(map(len, labels)) > limits.LABEL_LENGTH)


def _not_categories(name: str) -> str:
    return (
        f"column '{name}' looks like an identifier or free text (the limits are "
        f"{limits.CATEGORIES} categories of {limits.LABEL_LENGTH} characters). Remove it from the "
        "study, or group its values."
    )
