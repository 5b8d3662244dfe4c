"""Whether each of a site's columns is a measurement, a set of categories, or neither."""

from typing import Literal, NamedTuple

import numpy as np

from fedsim import limits
from fedsim.intake.instructions import Reading
from fedsim.intake.records import Records
from fedsim.kernel.policy import Policy
from fedsim.kernel.supplies import provider
from fedsim.tables.values import MOST_CODES, Levels, Values


class ColumnForm(NamedTuple):
    """`levels` are there wherever a column has few values, even if it counts as continuous."""

    kind: Literal["empty", "continuous", "categories", "free text"]
    levels: Levels | None = None


@provider
class ColumnForms(dict[str, ColumnForm]):
    """Of each covariate and mediator."""

    def __init__(self, records: Records, reading: Reading, policy: Policy) -> None:
        if records.can_be_described(policy.min_cell):
            for name, values in records.variables.items():
                self[name] = _form_of(values, name in reading.categorical, policy.min_cell)


def _form_of(values: Values, is_listed: bool, min_cell: int) -> ColumnForm:
    if (~values.blank).sum() < min_cell:
        return ColumnForm("empty")
    may_be_continuous = values.is_numeric and not is_listed
    found = values.levels(MOST_CODES if may_be_continuous else limits.CATEGORIES)
    if may_be_continuous and (found is None or len(found.labels) > 2):
        return ColumnForm("continuous", found)
    if found is None or _identifies(found, min_cell):
        return ColumnForm("free text")
    return ColumnForm("categories", found.in_order())


def _identifies(found: Levels, min_cell: int) -> bool:
    """Whether a column's labels are long, or mostly rare."""
    labels, codes = found
    counts = np.bincount(codes[codes >= 0])
    mostly_rare = len(labels) >= 10 and counts[counts < min_cell].sum() > len(codes) / 2
    return bool(mostly_rare or max(map(len, labels)) > limits.LABEL_LENGTH)
