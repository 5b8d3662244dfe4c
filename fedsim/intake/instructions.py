"""What the coordinator tells a site to read, and how to bring it into the study's terms."""

from dataclasses import dataclass

from estimators.estimand.chain import Chain
from estimators.private.marginals import Domain
from fedsim.disclosure.outcomes import CENSORING, COMPETING_EVENT, EVENT, SURVIVAL, OutcomeCell
from fedsim.kernel.codec import declare


@declare
@dataclass(frozen=True, eq=False)
class Mending:
    """How one site's file differs from the study's terms. Each key is a column of the study."""

    columns: dict[str, str]
    missing: dict[str, tuple[str, ...]]
    recode: dict[str, dict[str, str]]
    multiply: dict[str, float]
    date_format: str | None
    where: dict[str, tuple[str, ...]]  # the rows of its main table to keep
    is_unweighted: bool  # every patient counts once, whatever the study's sampling weight


@declare
@dataclass(frozen=True, eq=False)
class FurtherTable:
    identifier: str
    where: dict[str, tuple[str, ...]]
    row_time: str | None
    date_format: str | None


@declare
@dataclass(frozen=True)
class Derivation:
    """A column to make. `column` is one of `table`, or of the main one; or if it `builds_on`
    another derivation, that one's."""

    column: str
    builds_on: bool = False
    table: str | None = None
    window: tuple[float, float] | None = None
    pick: str | None = None
    by: float | None = None
    cuts: tuple[float, ...] = ()


@declare
@dataclass(frozen=True)
class Reading:
    """Which rows and columns to read. A plug-in's `treatment`, `event` and `time` may be empty."""

    targets: tuple[str, ...]
    only_in_target: tuple[str, ...]  # the sites that give their covariates alone
    treatment: str
    treated: str | None
    control: str | None
    event: str
    event_values: tuple[str, ...]
    competing_values: tuple[str, ...]
    identifier: str | None
    time: tuple[str, ...]  # one column, or the first and last date
    blocks: tuple[tuple[str, ...], ...]  # the covariates, then each block of the chain
    measured_at: tuple[float, ...]  # by block: the time that a patient must be followed past, or 0
    mediators: tuple[str, ...]
    categorical: tuple[str, ...]
    landmark: float | None  # those who are not followed past it are left out
    dataset: str  # which replicate a simulated site draws
    verbatim: bool  # rows are analysed as they are, even those that stand out
    paper_preset: bool  # the study does without the disclosure rules that count events
    sampling_weight: str | None
    row_time: str | None
    tables: dict[str, FurtherTable]
    derived: dict[str, Derivation]
    has_listed_visits: bool
    is_one_cohort: bool

    def columns_at(self, site: str) -> list[str]:
        """Those with a role that a site may have."""
        others = filter(None, (self.identifier, self.sampling_weight))
        if site in self.only_in_target:
            time = self.time if self.landmark is not None or self.tables or self.derived else ()
            return [*time, *self.blocks[0], *others]
        return [*filter(None, (self.treatment, self.event)), *self.time, *self.features, *others]

    def known_by(self, depth: int) -> float:
        """The latest time at which the columns of a block may have been measured."""
        return (self.measured_at[depth] or self.landmark or 0.0) if depth else 0.0

    @property
    def key_of_visit_time(self) -> str:
        """The setting that says when a mediator is measured, as messages name it."""
        return "its visit's `time`" if self.has_listed_visits else "`followup.landmark`"

    @property
    def features(self) -> list[str]:
        return [name for block in self.blocks for name in block]

    @property
    def measurements(self) -> dict[str, tuple[float, list[str]]]:
        """Each visit's time and columns, under its name in the patient flow."""
        by_time: dict[float, list[str]] = {}
        for time, names in zip(self.measured_at[1:], self.blocks[1:], strict=True):
            by_time.setdefault(time, []).extend(names)
        return {
            f"the visit at {time:g}" if self.has_listed_visits else "a mediator": (time, names)
            for time, names in by_time.items()
            if names
        }

    @property
    def first_visit(self) -> float | None:
        """The landmark, whether or not those who do not pass it are left out."""
        return self.landmark if self.landmark is not None else self.measured_at[1] or None


@declare
@dataclass(frozen=True)
class FollowUpPlan:
    """How follow-up is cut up: by the `chain`'s stages, and into `intervals` up to the horizon."""

    chain: Chain
    start: float
    grid: tuple[float, ...]
    intervals: int


def cells_of(chain: Chain) -> list[OutcomeCell]:
    """List the cells that an outcome source counts: all its patients', and then each stage's."""
    events = [EVENT, COMPETING_EVENT] if chain.competing else [EVENT]
    outcomes: list[tuple[str, int | None]] = [(each, None) for each in (*events, SURVIVAL)]
    outcomes += [(each, stage) for stage in chain.followup_stages for each in (*events, CENSORING)]
    outcomes.append((SURVIVAL, len(chain) - 1))
    return [OutcomeCell(outcome, arm, stage) for outcome, stage in outcomes for arm in (0, 1)]


@declare
@dataclass(frozen=True)
class PublicDomains:
    """All that a private run assumes of the rows. `grid` ends at the horizon."""

    covariates: tuple[Domain, ...]
    mediators: tuple[Domain, ...]
    outcome_sources: tuple[str, ...]  # whose rows need follow-up
    start: float
    grid: tuple[float, ...]
