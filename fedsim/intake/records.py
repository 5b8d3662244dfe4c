"""The rows that a site analyses, with all that it found on the way to them."""

from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b

import numpy as np

from estimators.arrays import BoolArray, FloatArray, IntArray
from fedsim.tables.values import Values

OTHER_ARM = "in another arm"
BEFORE_LANDMARK = "not past the landmark"
NOT_SELECTED = "not selected"
NO_IDENTIFIER = "blank identifier"
NO_ROW_TIME = "blank row time"
FURTHER_ROWS = "further rows of a patient"
NO_WEIGHT = "blank sampling weight"
ZERO_WEIGHT = "sampling weight of zero"
REASONS_LEFT_OUT = (
    *(NOT_SELECTED, NO_IDENTIFIER, NO_ROW_TIME, FURTHER_ROWS),
    *("blank treatment", OTHER_ARM, "blank time", "blank event", NO_WEIGHT, ZERO_WEIGHT),
    BEFORE_LANDMARK,
)

UNMATCHED = "of no patient here"
MATCHED = "matched"
FATES_IN_TABLE = (NOT_SELECTED, UNMATCHED, NO_ROW_TIME, MATCHED)
"""Of the rows of a further table."""

OUTSIDE_WINDOW = "outside the window"
NO_VALUE = "patients without a value"
FATES_IN_COLUMN = (OUTSIDE_WINDOW, NO_VALUE)
"""Of the rows that a derived column could be picked from, and of the patients."""


@dataclass(eq=False)
class RowFlow:
    """The rows that do not become patients, each given by a number for whose row it is."""

    main: dict[str, IntArray] = field(default_factory=dict)  # by reason
    further: dict[tuple[str, str], IntArray] = field(default_factory=dict)  # by source and fate


def of_table(name: str) -> str:
    return f"table {name}"


def of_column(name: str) -> str:
    return f"column {name}"


@dataclass(eq=False)
class Remarks:
    """Clauses about the site. A problem stops the study, and a caution can change its answer."""

    problems: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    risks: list[str] = field(default_factory=list)


@dataclass(eq=False)
class Course:
    """Each row's arm and follow-up. The target has no `arm`; a site without outcomes no `event`."""

    arm: FloatArray | None = None
    time: FloatArray | None = None
    event: FloatArray | None = None
    competing: FloatArray | None = None

    @property
    def ended(self) -> FloatArray:
        """1 where follow-up ended in either event, at a site with outcomes."""
        assert self.event is not None
        return self.event if self.competing is None else self.event + self.competing

    @property
    def how_ended(self) -> FloatArray:
        """0 for censoring, 1 for the event, and 2 for the competing one."""
        assert self.event is not None
        return 2 * self.ended - self.event

    def take(self, rows: BoolArray) -> "Course":
        parts = (self.arm, self.time, self.event, self.competing)
        return Course(*(None if part is None else part[rows] for part in parts))


def arms_of(course: Course, rows: int) -> IntArray:
    """Return each row's arm. The rows of a site that is only in the target all stand under 0."""
    return np.zeros(rows, dtype=np.int64) if course.arm is None else course.arm.astype(np.int64)


@dataclass(eq=False)
class Records(Course):
    """`coded` has the treatment and event columns as they are written, for the analysed rows."""

    rows: int = 0
    weights: FloatArray | None = None  # of sampling
    flow: RowFlow = field(default_factory=RowFlow)
    variables: dict[str, Values] = field(default_factory=dict)
    coded: dict[str, Values] = field(default_factory=dict)
    left_out: dict[str, BoolArray] = field(default_factory=dict)  # among the patients, by reason
    early: Course = field(default_factory=Course)  # the rows that are not past the landmark
    clipped: dict[str, BoolArray] = field(default_factory=dict)  # to its range, in a private run
    remarks: Remarks = field(default_factory=Remarks)

    def can_be_described(self, min_cell: int) -> bool:
        return not self.remarks.problems and self.rows >= min_cell

    @cached_property
    def digest(self) -> bytes:
        """Of all that an analysis uses, to tell whether the data have changed."""
        digest = blake2b(repr([x.labels for x in self.variables.values()]).encode())
        columns = (self.arm, self.time, self.event, self.competing, self.weights)
        for numbers in (*columns, *(values.numbers for values in self.variables.values())):
            digest.update(b"" if numbers is None else numbers.tobytes())
        return digest.digest()
