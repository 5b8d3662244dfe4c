"""Every key of a study file, with its default. docs/study-file.md explains them."""

from collections import Counter
from itertools import pairwise
from math import ceil, isclose
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from estimators.chain import EFFECTS, PATH_EFFECTS
from fedsim import limits
from fedsim.tables.labels import fold, site_key

FORMAT = 1


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, bool | int | float) or hasattr(value, "item") else value


def _distinct(values: list[str]) -> list[str]:
    repeated = [value for value, count in Counter(map(site_key, values)).items() if count > 1]
    if repeated:
        raise ValueError(f"'{repeated[0]}' is listed twice; list it once")
    return values


Label = Annotated[str, BeforeValidator(_as_text)]
Sites = Annotated[list[Label], Field(min_length=1), AfterValidator(_distinct)]
Share = Annotated[float, Field(ge=0, le=1)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Estimator = Literal["gformula", "ipw", "ipcw", "onestep", "tmle"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Data(Section):
    file: Path | None = None
    files: dict[Label, Path] | None = None
    site: str | None = None
    target: Label
    sources: Sites | None = None
    outcome_sources: Sites | None = None
    mediator_sources: Sites | None = None
    later_mediator_sources: Sites | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    date_format: str | None = None
    nodes: dict[Label, str] = {}


class Variables(Section):
    treatment: str
    treated: Label | None = None
    mediators: list[str] = Field(min_length=1)
    later_mediators: list[str] = []
    time: str | None = None
    start_date: str | None = None
    end_date: str | None = None
    event: str
    event_value: Label | None = None
    covariates: list[str] = []
    categorical: list[str] = []

    @property
    def time_columns(self) -> list[str]:
        return [name for name in (self.time, self.start_date, self.end_date) if name]

    @property
    def features(self) -> list[str]:
        return [*self.covariates, *self.mediators, *self.later_mediators]

    @property
    def columns(self) -> list[str]:
        return [self.treatment, self.event, *self.time_columns, *self.features]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = tuple(map(bool, (self.time, self.start_date, self.end_date)))
        if given not in ((True, False, False), (False, True, True)):
            raise ValueError("give either `time`, or both `start_date` and `end_date`")
        counts = Counter(map(fold, self.columns))
        for name in self.columns:
            if counts[fold(name)] > 1:
                raise ValueError(f"column '{name}' has two roles; give each column one role")
        for name in self.categorical:
            if fold(name) not in map(fold, self.features):
                raise ValueError(f"categorical column '{name}' is not a covariate or a mediator")
        return self


class Followup(Section):
    landmark: NonNegativeFloat | None = None
    grid: list[NonNegativeFloat] = Field(min_length=1, max_length=limits.INTERVALS)
    horizon: float | None = None

    @property
    def times(self) -> list[float]:
        """The grid points up to the horizon."""
        horizon = self.grid[-1] if self.horizon is None else self.horizon
        return [time for time in self.grid if time < horizon or isclose(time, horizon)]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if any(later <= earlier for earlier, later in pairwise(self.grid)):
            raise ValueError("`grid` must increase")
        if self.landmark is not None and self.grid[0] <= self.landmark:
            raise ValueError(
                "`grid` must start after the landmark; it is on the time column's scale"
            )
        if self.horizon is not None and not any(isclose(self.horizon, t) for t in self.grid):
            raise ValueError(f"horizon {self.horizon:g} is not a point of `grid`; add it there")
        return self


class Analysis(Section):
    preset: Literal["auto", "textbook", "forest"] = "auto"
    estimators: list[Estimator] = Field(["onestep", "tmle"], min_length=1)
    effects: list[str] | None = Field(None, min_length=1)
    pooling: Literal["none", "outcome", "mediator", "both"] = "none"
    borrow: bool = False
    weights: Literal["uniform", "size"] | dict[Label, NonNegativeFloat] = "uniform"
    treatment_probability: Probability | dict[Label, Probability] | None = None
    folds: int | None = Field(None, ge=1, le=20)
    repeats: int = Field(1, ge=1, le=50)
    truncate: bool | None = None
    ipcw: Literal["tie_safe", "printed"] = "tie_safe"
    curves: bool = True
    bootstrap: NonNegativeInt = 0
    level: Probability = 0.95
    seed: int = 1

    @property
    def fewest_draws(self) -> int:
        """Enough for the interval's limits to rest on more than the two most extreme draws."""
        return ceil(round(5 / (1 - self.level), 6))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for effect in self.effects or []:
            if effect not in EFFECTS:
                raise ValueError(f"unknown effect '{effect}'; choose from {', '.join(EFFECTS)}")
        if 0 < self.bootstrap < self.fewest_draws:
            raise ValueError(
                f"{self.bootstrap} bootstrap draws are too few for a {self.level:.1%} interval; "
                f"ask for at least {self.fewest_draws}"
            )
        return self


class LearnerSpec(Section):
    kind: Literal[
        "glm", "ridge", "splines", "stepwise", "boosting", "forest", "honest_forest", "choice",
        "stack", "custom",
    ]  # fmt: skip
    penalty: NonNegativeFloat | Literal["auto"] | None = None
    interactions: int | None = Field(None, ge=0, le=4)
    max_terms: PositiveInt | None = None
    threshold: PositiveFloat | None = None
    trees: PositiveInt | None = None
    leaves: int | None = Field(None, ge=2)
    depth: PositiveInt | None = None
    learning_rate: PositiveFloat | None = None
    min_leaf: PositiveInt | None = None
    candidates: list["LearnerSpec"] | None = Field(None, min_length=1)
    estimator: str | None = None
    params: dict[str, Any] | None = None
    instance: Any = Field(None, exclude=True)

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"kind": value}
        if hasattr(value, "fit"):
            return {"kind": "custom", "estimator": " ".join(repr(value).split()), "instance": value}
        return value


class Learners(Section):
    hazard: LearnerSpec | None = None
    censoring: LearnerSpec | None = None
    treatment: LearnerSpec | None = None
    missingness: LearnerSpec | None = None
    mediator: LearnerSpec | None = None
    membership: LearnerSpec | None = None
    nested: LearnerSpec | None = None


class Federation(Section):
    backend: Literal["ray", "local"] = "ray"
    address: str | None = None
    protocol: Literal["full", "oneshot"] = "full"
    optimizer: Literal["newton", "fedavg", "scaffold"] = "newton"
    max_rounds: PositiveInt | None = None
    step: PositiveFloat = 0.5
    epochs: PositiveInt = 1
    penalty: NonNegativeFloat | None = None
    tolerance: NonNegativeFloat = 1e-6
    max_iterations: PositiveInt = 10_000
    participation: float = Field(1.0, gt=0, le=1)
    timeout: PositiveFloat = 900.0
    retries: NonNegativeInt = 20
    on_site_loss: Literal["fail", "continue"] = "fail"


class SitePolicy(Section):
    """What a site itself insists on. The study can only make it stricter."""

    min_cell: PositiveInt = 1
    allow_opaque: bool = True
    allow_row_models: bool = True


class Privacy(Section):
    min_cell: PositiveInt = 5
    allow_opaque: bool = False
    allow_row_models: bool = False
    keep_payloads: bool = False
    sites: dict[Label, SitePolicy] = {}


class Link(Section):
    """One site's connection. Times are simulated seconds."""

    latency: NonNegativeFloat = 0.0
    jitter: NonNegativeFloat = 0.0
    bandwidth: PositiveFloat | None = None
    drop_rate: Share = 0.0
    duplicate_rate: Share = 0.0
    straggler_rate: Share = 0.0
    straggler_delay: NonNegativeFloat = 10.0
    outages: list[tuple[NonNegativeFloat, NonNegativeFloat]] = []
    crash_round: PositiveInt | None = None
    restarts: bool = True
    timeout: PositiveFloat = 30.0


class Network(Link):
    seed: int | None = None
    sites: dict[Label, Link] = {}


class Study(Section):
    format: Literal[1] = 1
    data: Data
    variables: Variables
    followup: Followup
    analysis: Analysis = Analysis()
    learners: Learners = Learners()
    federation: Federation = Federation()
    privacy: Privacy = Privacy()
    network: Network = Network()

    @property
    def stages(self) -> int:
        return 3 if self.variables.later_mediators else 2

    @property
    def effects(self) -> list[str]:
        every = [name for name in EFFECTS if self.stages == 3 or name not in PATH_EFFECTS]
        return list(dict.fromkeys(self.analysis.effects or every))

    @property
    def pooled(self) -> tuple[bool, ...]:
        """Whether each stage pools its sources."""
        pooling = self.analysis.pooling
        mediators = (pooling in ("mediator", "both"),) * (self.stages - 1)
        return (*mediators, pooling in ("outcome", "both"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        analysis, federation = self.analysis, self.federation
        if self.data.site and fold(self.data.site) in map(fold, self.variables.columns):
            raise ValueError(f"column '{self.data.site}' has two roles; it already names the site")
        paths = set(self.effects) & set(PATH_EFFECTS) or self.data.later_mediator_sources
        if self.stages == 2 and paths:
            raise ValueError("path-specific effects need `variables.later_mediators`")
        if analysis.bootstrap and federation.max_rounds:
            raise ValueError("each bootstrap draw repeats every round; remove `max_rounds`")
        if federation.optimizer == "newton" and federation.participation < 1:
            raise ValueError("partial participation needs the fedavg or scaffold optimizer")
        simple = self.stages == 2 and analysis.pooling == "none" and not analysis.borrow
        if federation.protocol == "oneshot" and not simple:
            raise ValueError("the one-shot protocol has no pooling, borrowing or later mediators")
        return self
