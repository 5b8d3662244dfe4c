"""Who was read and analysed at each site, and what they were like."""

from fedsim.results.contents.base import ResultPart

Shown = int | str
"""A count: exact, or text such as "~15" or "<5"."""


class PatientFlow(ResultPart):
    site: str
    read: Shown
    left_out: dict[str, Shown]  # by reason
    analysed: Shown
    min_cell: int
    further: dict[str, dict[str, Shown]] = {}  # by further table or derived column, and by fate
    lacking: dict[str, Shown] = {}  # among those analysed and followed that long, by visit


class ColumnInArm(ResultPart):
    levels: dict[str, Shown] = {}
    blank: Shown
    mean: float | None = None
    sd: float | None = None


class ArmAtSite(ResultPart):
    """`at_risk` has a count for each point of the grid."""

    site: str
    arm: str
    patients: Shown
    columns: dict[str, ColumnInArm]
    censored: Shown | None = None
    events: Shown | None = None
    competing_events: Shown | None = None
    at_risk: list[Shown] = []
    censored_before_landmark: Shown | None = None
    events_before_landmark: Shown | None = None
    competing_events_before_landmark: Shown | None = None
