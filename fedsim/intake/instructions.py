"""What the coordinator tells a site to read, and how to bring it into the study's terms."""

from dataclasses import dataclass

from estimators.private.marginals import Domain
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


@declare
@dataclass(frozen=True)
class Reading:
    """Which rows and columns to read."""

    target: str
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

    @property
    def features(self) -> list[str]:
        return [name for block in self.blocks for name in block]

    @property
    def first_visit(self) -> float | None:
        """The landmark, whether or not those who do not pass it are left out."""
        return self.landmark if self.landmark is not None else self.measured_at[1] or None


@declare
@dataclass(frozen=True)
class PublicDomains:
    """All that a private run assumes of the rows. `grid` ends at the horizon."""

    covariates: tuple[Domain, ...]
    mediators: tuple[Domain, ...]
    outcome_sources: tuple[str, ...]  # whose rows need follow-up
    start: float
    grid: tuple[float, ...]
