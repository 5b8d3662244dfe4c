"""The closed set of requests and replies. Each is plain data; see `codec` for its bytes."""

from dataclasses import dataclass, field
from typing import Any

from estimators.arrays import BoolArray, FloatArray
from estimators.prediction import Key

FEW = -1
"""Stands for a count that is above zero but below `min_cell`."""


def hide_few(count: int, min_cell: int) -> int:
    return FEW if 0 < count < min_cell else count


@dataclass(frozen=True)
class Describe:
    """Read your rows, and summarise their columns."""


@dataclass(frozen=True)
class Prepare:
    """Encode your rows as agreed, and say which stages you can serve."""

    shares_models: bool


@dataclass(frozen=True)
class FitLocal:
    """Fit the models that some stages need from your rows alone."""

    stages: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Differentiate:
    """Give the loss, gradient and Hessian of shared problems at their coefficients."""

    coefficients: dict[int, FloatArray]


@dataclass(frozen=True, eq=False)
class Descend:
    """Take gradient steps on shared problems. Each gradient gains ridge × β + correction."""

    coefficients: dict[int, FloatArray]
    ridge: dict[int, FloatArray]
    correction: dict[int, FloatArray]
    step: float
    epochs: int


@dataclass(frozen=True)
class Regress:
    """Regress the next stage's predictions on your history. `kind` is "nested" or "refit"."""

    kind: str
    stage: int


@dataclass(frozen=True)
class Target:
    """Solve a stage's fluctuations on your rows alone."""

    stage: int


@dataclass(frozen=True, eq=False)
class Fluctuate:
    """Give your sums for a pool's fluctuations at ε, by recipe; for a hazard, of one interval."""

    stage: int
    interval: int | None
    epsilon: dict[int, FloatArray]


@dataclass(frozen=True)
class Total:
    """Give your sums towards every estimator, and diagnostics of the weights."""


@dataclass(frozen=True, eq=False)
class Spread:
    """Give the Gram matrix of your rows' influence.

    `centring` holds a centre and a scale by (recipe, estimator, stage), with None for the target.
    """

    centring: dict[Key, tuple[FloatArray, FloatArray]]


@dataclass(frozen=True, eq=False)
class AnswerOnce:
    """Give all that the one-shot protocol needs. The target goes first, to supply its mean."""

    target_mean: FloatArray | None


Request = (
    Describe | Prepare | FitLocal | Differentiate | Descend | Regress | Target | Fluctuate | Total
    | Spread | AnswerOnce
)  # fmt: skip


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


@dataclass(frozen=True)
class Description:
    """`left_out` counts the rows that were read but are not among `rows`, by reason."""

    rows: int
    min_cell: int
    left_out: dict[str, int] = field(default_factory=dict)
    columns: dict[str, ColumnSummary] = field(default_factory=dict)
    controls: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Readiness:
    """By stage, why the site cannot serve `alone` or `in_pool`; empty where it can."""

    rows: int
    alone: tuple[str, ...] = ()
    in_pool: tuple[str, ...] = ()
    arm_rows: tuple[int, int] = (0, 0)
    events_on_grid: bool = True
    seen: dict[Key, BoolArray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Statistic:
    """Numbers, and how many patients they come from."""

    values: FloatArray
    rows: int


@dataclass(frozen=True, eq=False)
class Summaries:
    """The reply to every request after the handshake. A model is a tuple with one for each fold."""

    statistics: dict[Key, Statistic] = field(default_factory=dict)
    models: dict[Key, tuple[Any, ...]] = field(default_factory=dict)
    declined: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Refusal:
    """`cause` is "input", "disclosure", "failure", or "stale" for a site that must catch up."""

    cause: str
    message: str


Reply = Description | Readiness | Summaries | Refusal


@dataclass(frozen=True)
class Stamp:
    """The gate's label on a reply: the fewest patients behind any part, and any opaque model."""

    rows: int | None = None
    opaque: bool = False
