"""The first round: each site reads its rows, counts them, and summarises their columns."""

from dataclasses import dataclass

import numpy as np

from fedsim import limits
from fedsim.kernel.codec import declare
from fedsim.kernel.contributions import Count, Labels, Mean, Text
from fedsim.kernel.policy import Policy
from fedsim.kernel.steps import Gathered, Note, Risk, Sending, Shape, Step
from fedsim.mediation.facts import Reading
from fedsim.mediation.site.intake import REASONS_LEFT_OUT, Records
from fedsim.tables.values import Values

EMPTY = "empty"
"""The kind of a column that fewer than `min_cell` patients have."""


def _by_reason(step: Step) -> dict[str, Shape]:
    return dict.fromkeys(REASONS_LEFT_OUT, ())


def _by_column(step: Step, reading: Reading) -> dict[str, Shape]:
    return dict.fromkeys(reading.features, ())


@declare
@dataclass(frozen=True)
class CountRows(Step):
    """Read your rows, and say how many can be analysed, or what stops you."""

    problems = Gathered[None]("problems", form=Text)
    rows = Gathered[None]("counts", form=Count)
    left_out = Gathered("counts", parts=_by_reason, form=Count)

    def at_site(self, records: Records, policy: Policy) -> Sending:
        for problem in records.problems:
            yield self.problems(Text(problem))
        if records.problems:
            return
        yield self.rows(Count(np.ones(records.rows), np.arange(records.rows)))
        for reason, selected in records.left_out.items():
            yield self.left_out(Count(selected, np.arange(len(selected))), reason)
        if records.rows >= policy.min_cell:
            yield from map(Note, records.notes)
            yield from map(Risk, records.risks)


@declare
@dataclass(frozen=True)
class Describe(CountRows):
    """The same, with each column's categories, or its mean and variance."""

    controls = Gathered[None]("categories", form=Labels)
    kind = Gathered("categories", parts=_by_column, form=Text)
    blank = Gathered("counts", parts=_by_column, form=Count)
    levels = Gathered("categories", parts=_by_column, form=Labels)
    # A column may be zero for all but a few patients, and the scale still needs its mean.
    mean = Gathered("means", parts=_by_column, form=Mean, thin_entries=True)
    variance = Gathered("variances", parts=_by_column, form=Mean, thin_entries=True)

    def at_site(self, records: Records, policy: Policy, reading: Reading) -> Sending:  # type: ignore[override]
        yield from super().at_site(records, policy)
        if records.problems or records.rows < policy.min_cell:
            return
        for name, values in records.variables.items():
            yield from self._column(name, values, name in reading.categorical, policy.min_cell)
        if records.controls is not None:
            yield self.controls(records.controls)

    def _column(self, name: str, values: Values, categorical: bool, min_cell: int) -> Sending:
        filled = np.flatnonzero(~values.blank)
        if len(filled) < min_cell:
            yield self.kind(Text(EMPTY), name)
            return
        may_be_continuous = values.is_numeric and not categorical
        found = values.levels(2 if may_be_continuous else limits.CATEGORIES)
        if found is None and may_be_continuous:
            filled = filled[np.argsort(values.numbers[filled])]  # so that row order cannot matter
            numbers = values.numbers[filled]
            yield self.mean(Mean(numbers, filled), name)
            yield self.variance(Mean((numbers - numbers.mean()) ** 2, filled), name)
        elif found is None or _identifies(*found, min_cell):
            yield self.problems(Text(_not_categories(name)))
            return
        else:
            labels, codes = found
            order = np.argsort(labels)
            codes = np.append(np.argsort(order), -1)[codes]
            # A few blanks count with the largest level, so that no subtraction finds them.
            counted = codes[filled] if len(codes) - len(filled) >= min_cell else codes
            yield self.levels(Labels([values.spelling(labels[i]) for i in order], counted), name)
        yield self.kind(Text(values.kind), name)
        yield self.blank(Count(values.blank, np.arange(len(values.numbers))), name)


def _identifies(labels: list[str], codes: np.ndarray, min_cell: int) -> bool:
    """Whether a column's labels are long, or mostly rare."""
    counts = np.bincount(codes[codes >= 0])
    mostly_rare = len(labels) >= 10 and counts[counts < min_cell].sum() > len(codes) / 2
    return bool(mostly_rare or max(map(len, labels)) > limits.LABEL_LENGTH)


def _not_categories(name: str) -> str:
    return (
        f"column '{name}' looks like an identifier or free text (the limits are "
        f"{limits.CATEGORIES} categories of {limits.LABEL_LENGTH} characters). Remove it from the "
        "study, or group its values."
    )
