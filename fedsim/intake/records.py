"""The rows that a site analyses, with all that it found on the way to them."""

from dataclasses import dataclass, field

from estimators.arrays import BoolArray, FloatArray
from fedsim.tables.values import Values

OTHER_ARM = "in another arm"
BEFORE_LANDMARK = "not past the landmark"
REASONS_LEFT_OUT = ("blank treatment", OTHER_ARM, "blank time", "blank event", BEFORE_LANDMARK)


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

    def take(self, rows: BoolArray) -> "Course":
        parts = (self.arm, self.time, self.event, self.competing)
        return Course(*(None if part is None else part[rows] for part in parts))


@dataclass(eq=False)
class Records(Course):
    """`coded` has the treatment and event columns as they are written, for the analysed rows."""

    rows: int = 0
    variables: dict[str, Values] = field(default_factory=dict)
    coded: dict[str, Values] = field(default_factory=dict)
    left_out: dict[str, BoolArray] = field(default_factory=dict)  # among the rows read, by reason
    early: Course = field(default_factory=Course)  # the rows that are not past the landmark
    clipped: dict[str, BoolArray] = field(default_factory=dict)  # to its range, in a private run
    remarks: Remarks = field(default_factory=Remarks)

    def can_be_described(self, min_cell: int) -> bool:
        return not self.remarks.problems and self.rows >= min_cell
