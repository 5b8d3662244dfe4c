"""What the sites say of their rows in the first round, and the problems that stop a study."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from estimators.arrays import IntArray
from estimators.estimand.effects import OUTCOME
from fedsim.disclosure.counts import FEW, about
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.steps import Steps
from fedsim.protocols.handshake.reading import plan_of
from fedsim.protocols.handshake.steps.count_rows import CountRows
from fedsim.protocols.handshake.steps.describe import EMPTY, Describe
from fedsim.protocols.handshake.steps.outcomes import CountOutcomes
from fedsim.protocols.handshake.steps.tabulate import Tabulate
from fedsim.protocols.handshake.tabulation import ByArm, by_arm
from fedsim.protocols.job import Job
from fedsim.tables.labels import label


@declare
@dataclass(frozen=True)
class ColumnSummary:
    """A column at one site: counts by label, or if it is continuous a mean and a variance."""

    kind: str
    filled: int  # a few blanks count as filled, so that they cannot be found by subtraction
    blank: int
    levels: dict[str, int] | None = None
    spellings: dict[str, str] = field(default_factory=dict)
    mean: float = 0.0
    variance: float = 0.0
    shape: tuple[float, ...] = ()  # the second and third L-moments, in standard deviations


@declare
@dataclass(frozen=True)
class Codes:
    """The values of a column that has few, as a site spells them by label; and the frequent."""

    spellings: dict[str, str]
    main: tuple[str, ...]


@declare
@dataclass(frozen=True)
class Size:
    """The mean and the standard deviation of log |x|."""

    centre: float
    spread: float


@declare
@dataclass(frozen=True, eq=False)
class RowCounts:
    """`left_out` counts the rows that were read but are not among `rows`, by reason.

    `further` counts those of further tables and of windows, by their source and their fate.
    """

    rows: int
    min_cell: int
    left_out: dict[str, int]
    problems: tuple[str, ...] = ()
    further: dict[tuple[str, str], int] = field(default_factory=dict)
    total_weight: float | None = None
    lacking: dict[str, int] = field(default_factory=dict)  # among `rows`, by visit

    @property
    def size(self) -> float:
        """The patients that its rows stand for."""
        return self.rows if self.total_weight is None else self.total_weight

    @property
    def why_unusable(self) -> str:
        few = f"fewer than {self.min_cell} of its rows can be analysed"
        return self.problems[0].split(". ")[0] if self.problems else few


@declare
@dataclass(frozen=True, eq=False, kw_only=True)
class Description(RowCounts):
    """With the site's columns, and its table by arm if it has enough rows for one."""

    columns: dict[str, ColumnSummary]
    codes: dict[str, Codes]
    sizes: dict[str, Size]
    by_arm: ByArm | None
    outcomes: IntArray | None = None  # as `CountOutcomes` gives them

    @property
    def has_both_arms(self) -> bool:
        return self.by_arm is not None and bool(self.by_arm.arm_sizes.all())

    def arm_size(self, arm: int) -> int:
        """Return the patients of an arm, as nearly as the table says."""
        return int(about(self.by_arm.arm_sizes[arm, 0], self.min_cell)) if self.by_arm else 0


def count_rows(federation: Federation, job: Job, sites: Iterable[str]) -> dict[str, RowCounts]:
    return _counts(federation.ask(CountRows(tuple(job.study.followup.grid)), sites))


def describe(federation: Federation, job: Job, sites: Iterable[str]) -> dict[str, Description]:
    grid = tuple(job.study.followup.grid)
    federation.publish(plan_of(job.study), lasting=True)
    steps: Steps = (CountRows(grid), Describe(), Tabulate(grid))
    if job.study.analysis.preset == "auto":
        steps += (CountOutcomes(job.wanted[OUTCOME]),)
    replies = federation.ask(steps, sites)
    outcomes = replies.gather(CountOutcomes.outcomes)
    columns = _columns(replies)
    tables = by_arm(replies)
    sizes = replies.gather_all(Describe.size)
    codes = replies.gather_all(Describe.codes)
    main = replies.gather_all(Describe.main_codes)
    return {
        site: Description(
            **vars(counts),
            columns=columns[site],
            codes={
                name: Codes({label(x): x for x in spelt}, tuple(map(label, main[site][name])))
                for name, spelt in codes[site].items()
            },
            sizes={name: Size(*size.tolist()) for name, size in sizes[site].items()},
            by_arm=tables.get(site),
            outcomes=outcomes.get(site),
        )
        for site, counts in _counts(replies).items()
    }


def _counts(replies: Replies) -> dict[str, RowCounts]:
    rows = replies.gather(CountRows.rows)
    problems = replies.gather(CountRows.problems)
    left_out = replies.gather_all(CountRows.left_out)
    further = replies.gather_all(CountRows.further)
    weights = replies.gather(CountRows.total_weight)
    lacking = replies.gather_all(CountRows.lacking)
    return {
        site: RowCounts(
            int(rows.get(site, 0)),
            min_cell,
            {reason: int(count) for reason, count in left_out[site].items()},
            problems.get(site, ()),
            {key: int(count) for key, count in further[site].items()},
            float(weights[site]) if site in weights else None,
            {visit: int(count) for visit, count in lacking[site].items()},
        )
        for site, min_cell in replies.min_cells().items()
    }


def _columns(replies: Replies) -> dict[str, dict[str, ColumnSummary]]:
    rows = replies.gather(CountRows.rows)
    shapes = replies.gather_all(Describe.shape)
    blanks = replies.gather_all(Describe.blank)
    levels = replies.gather_all(Describe.levels)
    means = replies.gather_all(Describe.mean)
    variances = replies.gather_all(Describe.variance)

    def summary(site: str, name: str, kind: str) -> ColumnSummary:
        if kind == EMPTY:
            return ColumnSummary(kind, 0, int(rows[site]))
        blank = int(blanks[site][name])
        blank = blank if blank == FEW else abs(blank)
        counted = ColumnSummary(kind, int(rows[site]) - max(blank, 0), blank)
        if name in means[site]:
            mean = float(means[site][name])
            variance = float(variances[site][name])
            shape = tuple(map(float, shapes[site].get(name, ())))
            return replace(counted, mean=mean, variance=variance, shape=shape)
        return replace(
            counted,
            levels={label(spelling): count for spelling, count in levels[site][name].items()},
            spellings={label(spelling): spelling for spelling in levels[site][name]},
        )

    return {
        site: {name: summary(site, name, kind) for name, (kind,) in kinds.items()}
        for site, kinds in replies.gather_all(Describe.kind).items()
    }


def problems_in(descriptions: Mapping[str, RowCounts], job: Job) -> list[str]:
    """Each problem once, with every site that has it."""
    sites: dict[str, list[str]] = {}
    has_target = any(descriptions[x].rows > 0 for x in job.targets if x in descriptions)
    for site, description in descriptions.items():
        if site in job.optional:
            continue
        found = list(description.problems)
        if site in job.targets and not has_target:
            too_few = description.rows in (0, FEW)
        else:  # a site with too few is merely left out, unless it had no rows to begin with
            too_few = description.rows == 0 and not description.left_out
        if too_few and not found:
            found.append(f"{description.why_unusable}. Check its data and the landmark.")
        for problem in found:
            sites.setdefault(problem, []).append(site)
    return [f"{job.about(at)}: {problem}" for problem, at in sites.items()]
