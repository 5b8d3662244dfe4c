"""Every key of a study file, with its default. docs/study-file.md explains them."""

from collections import Counter
from itertools import pairwise
from math import ceil, isclose
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from estimators.estimand import EFFECTS, LATER_MEDIATOR, MEDIATOR, OUTCOME, PATH_EFFECTS
from estimators.methods.catalogue import FULL_PROTOCOL
from fedsim import limits
from fedsim.kernel.channel import Patience
from fedsim.kernel.network import Link
from fedsim.kernel.policy import Policy
from fedsim.settings import SettingsTable
from fedsim.study.specs import LearnerSpec, OptimizerChoice, PluginSpec, ProtocolChoice
from fedsim.tables.labels import fold, site_key

STUDY_FORMAT = 1


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, bool | int | float) or hasattr(value, "item") else value


def _distinct(values: list[str]) -> list[str]:
    repeated = [value for value, count in Counter(map(site_key, values)).items() if count > 1]
    if repeated:
        raise ValueError(f"'{repeated[0]}' is listed twice; list it once")
    return values


Label = Annotated[str, BeforeValidator(_as_text)]
Sites = Annotated[list[Label], Field(min_length=1), AfterValidator(_distinct)]
Probability = Annotated[float, Field(gt=0, lt=1)]
SourceWeights = Literal["uniform", "size"] | dict[Label, NonNegativeFloat]


class DataSettings(SettingsTable):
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


class Variables(SettingsTable):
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


class Followup(SettingsTable):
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


class Analysis(SettingsTable):
    preset: Literal["auto", "textbook", "forest"] = "auto"
    estimators: list[str] = Field(["onestep", "tmle"], min_length=1)
    effects: list[str] | None = Field(None, min_length=1)
    pooling: Literal["none", "outcome", "mediator", "both"] = "none"
    borrow: bool = False
    weights: SourceWeights = "uniform"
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
    def shares_models(self) -> bool:
        """Whether binary nuisances may be fitted across sites."""
        return self.pooling != "none" or self.borrow

    @property
    def fewest_draws(self) -> int:
        """Enough for the interval's limits to rest on more than the two most extreme draws."""
        return ceil(round(5 / (1 - self.level), 6))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        known = [estimator.name for estimator in FULL_PROTOCOL]
        for name in self.estimators:
            if name not in known:
                raise ValueError(f"`estimators` has no '{name}'; choose from {', '.join(known)}")
        for effect in self.effects or []:
            if effect not in EFFECTS:
                raise ValueError(f"unknown effect '{effect}'; choose from {', '.join(EFFECTS)}")
        if 0 < self.bootstrap < self.fewest_draws:
            raise ValueError(
                f"{self.bootstrap} bootstrap draws are too few for a {self.level:.1%} interval; "
                f"ask for at least {self.fewest_draws}"
            )
        return self


class Learners(SettingsTable):
    hazard: LearnerSpec | None = None
    censoring: LearnerSpec | None = None
    treatment: LearnerSpec | None = None
    missingness: LearnerSpec | None = None
    mediator: LearnerSpec | None = None
    membership: LearnerSpec | None = None
    nested: LearnerSpec | None = None


class FederationSettings(SettingsTable):
    backend: Literal["ray", "local"] = "ray"
    address: str | None = None
    protocol: ProtocolChoice = "full"
    optimizer: OptimizerChoice = "newton"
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

    @property
    def plugins(self) -> dict[str, PluginSpec]:
        """The user's own optimiser and protocol, by key."""
        return {key: value for key, value in self if isinstance(value, PluginSpec)}

    @property
    def optimizer_name(self) -> str:
        return self.optimizer if isinstance(self.optimizer, str) else self.optimizer.name

    @property
    def protocol_name(self) -> str:
        return self.protocol if isinstance(self.protocol, str) else self.protocol.name

    @property
    def patience(self) -> Patience:
        return Patience(self.retries, self.timeout)


class Privacy(SettingsTable):
    min_cell: PositiveInt = 5
    secure: bool = True
    allow_opaque: bool = False
    allow_row_models: bool = False
    keep_payloads: bool = False
    sites: dict[Label, Policy] = {}

    @property
    def policy(self) -> Policy:
        """The study's own rules. A site's can only be stricter."""
        return Policy(**self.model_dump(include=set(Policy.model_fields)))


class Network(Link):
    seed: int | None = None
    sites: dict[Label, Link] = {}

    def changed_by(self, own: Link | None) -> Link:
        """One site's link: the network's settings, but for those that the site's own sets."""
        settings = self.model_dump(include=set(Link.model_fields))
        return Link(**settings | (own.model_dump(exclude_unset=True) if own else {}))


class Study(SettingsTable):
    format: Literal[1] = 1
    data: DataSettings
    variables: Variables
    followup: Followup
    analysis: Analysis = Analysis()
    learners: Learners = Learners()
    federation: FederationSettings = FederationSettings()
    privacy: Privacy = Privacy()
    network: Network = Network()

    @property
    def suppliers(self) -> tuple[str, ...]:
        """Who supplies each stage of the chain."""
        later = (LATER_MEDIATOR,) if self.variables.later_mediators else ()
        return (MEDIATOR, *later, OUTCOME)

    @property
    def effects(self) -> list[str]:
        ordered = bool(self.variables.later_mediators)
        every = [name for name in EFFECTS if ordered or name not in PATH_EFFECTS]
        return list(dict.fromkeys(self.analysis.effects or every))

    def pools(self, supplier: str) -> bool:
        """Whether a supplier's sources are to serve as one unit."""
        return self.analysis.pooling in ("both", OUTCOME if supplier == OUTCOME else MEDIATOR)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        analysis, federation = self.analysis, self.federation
        if self.data.site and fold(self.data.site) in map(fold, self.variables.columns):
            raise ValueError(f"column '{self.data.site}' has two roles; it already names the site")
        paths = set(self.effects) & set(PATH_EFFECTS) or self.data.later_mediator_sources
        if not self.variables.later_mediators and paths:
            raise ValueError("path-specific effects need `variables.later_mediators`")
        if analysis.bootstrap and federation.max_rounds:
            raise ValueError("each bootstrap draw repeats every round; remove `max_rounds`")
        if federation.optimizer == "newton" and federation.participation < 1:
            raise ValueError("partial participation needs an optimizer other than newton")
        simple = not (self.variables.later_mediators or analysis.shares_models)
        if federation.protocol == "oneshot" and not simple:
            raise ValueError("the one-shot protocol has no pooling, borrowing or later mediators")
        return self


class PluginData(DataSettings):
    target: Label = ""


class PluginVariables(Variables):
    mediators: list[str] = []


class PluginStudy(Study):
    """A study with a protocol of the user's own, which need not have a target or a mediator."""

    data: PluginData = PluginData()
    variables: PluginVariables

    @model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        if self.analysis.bootstrap or self.federation.optimizer != "newton":
            raise ValueError(
                "a plug-in protocol has no bootstrap and no optimizer; remove `analysis.bootstrap` "
                "and `federation.optimizer`"
            )
        return self
