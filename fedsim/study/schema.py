"""Every key of a study file, with its default. docs/study-file.md explains them."""

from collections import Counter
from itertools import pairwise
from math import ceil, inf, isclose
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from estimators.estimand.effects import (
    COMPETING,
    INDIRECT_EFFECTS,
    LATER_MEDIATOR,
    MEDIATOR,
    NAMED_EFFECTS,
    OUTCOME,
    PATH_EFFECTS,
    part_name,
)
from estimators.methods.catalogue import FULL_PROTOCOL
from fedsim import limits
from fedsim.kernel.coordinator.channel import Patience
from fedsim.kernel.coordinator.network import Link
from fedsim.kernel.policy import Policy
from fedsim.kernel.settings import SettingsTable
from fedsim.study.data import DataSettings, Derived
from fedsim.study.defaults import with_default_weights, with_private_defaults
from fedsim.study.fields import Label, Labels, Probability, SourceWeights, listed
from fedsim.study.specs import LearnerSpec, OptimizerChoice, PluginSpec, ProtocolChoice
from fedsim.tables.labels import fold, label

STUDY_FORMAT = 1


class Visit(SettingsTable):
    """What is measured at one time: first the confounders, and then the mediators."""

    time: NonNegativeFloat
    confounders: list[str] = []
    mediators: list[str] = Field(min_length=1)


class Variables(SettingsTable):
    treatment: str = Field(min_length=1)
    treated: Label | None = None
    control: Label | None = None
    mediators: list[str] = []
    later_mediators: list[str] = []
    visits: list[Visit] = Field([], max_length=limits.VISITS)
    time: str | None = None
    start_date: str | None = None
    end_date: str | None = None
    event: str = Field(min_length=1)
    event_value: Labels | None = None
    competing_value: Labels | None = None
    covariates: list[str] = []
    categorical: list[str] = []
    id: str | None = None
    sampling_weight: str | None = None
    missing: dict[str, Labels] | list[Label] = []
    names: dict[str, str] = {}

    _needs_mediator: ClassVar[bool] = True

    @property
    def time_columns(self) -> list[str]:
        return [name for name in (self.time, self.start_date, self.end_date) if name]

    @property
    def features(self) -> list[str]:
        measured = [name for each in self.visits for name in (*each.confounders, *each.mediators)]
        return [*self.covariates, *self.mediators, *self.later_mediators, *measured]

    @property
    def columns(self) -> list[str]:
        roles = filter(None, (self.treatment, self.event))
        others = filter(None, (self.id, self.sampling_weight))
        return [*roles, *self.time_columns, *self.features, *others]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_followup()
        if len(self.features) > limits.VARIABLES:
            raise ValueError(
                f"{len(self.features):,} covariates and mediators are far over the limit of "
                f"{limits.COLUMNS} columns; use fewer"
            )
        if self.control is not None and label(self.control) == label(self.treated or "1"):
            raise ValueError("`control` and `treated` name the same arm; give two arms")
        self._check_course()
        counts = Counter(map(fold, self.columns))
        for name in self.columns:
            if counts[fold(name)] > 1:
                raise ValueError(f"column '{name}' has two roles; give each column one role")
        for name in self.categorical:
            if fold(name) not in map(fold, self.features):
                raise ValueError(f"categorical column '{name}' is not a covariate or a mediator")
        return self

    def _check_followup(self) -> None:
        given = tuple(map(bool, (self.time, self.start_date, self.end_date)))
        if given not in ((True, False, False), (False, True, True)):
            raise ValueError("give either `time`, or both `start_date` and `end_date`")

    def _check_course(self) -> None:
        if self.visits and (self.mediators or self.later_mediators):
            raise ValueError(
                "`visits` takes the place of `mediators` and `later_mediators`; list each mediator "
                "under its visit"
            )
        if self._needs_mediator and not (self.visits or self.mediators):
            raise ValueError("list at least one column in `mediators`, or give `visits`")
        if any(later.time <= earlier.time for earlier, later in pairwise(self.visits)):
            raise ValueError("the times of `visits` must increase")
        events = set(map(label, listed(self.event_value) or ["1"]))
        for value in (each for each in listed(self.competing_value) if label(each) in events):
            raise ValueError(
                f"'{value}' is both the `event_value` and a `competing_value`; give each event its "
                "own values"
            )


class Followup(SettingsTable):
    landmark: NonNegativeFloat | None = None
    early_events: Literal["exclude", "include"] | None = None
    grid: list[NonNegativeFloat] = Field(min_length=1, max_length=limits.INTERVALS)
    horizon: float | None = None
    unit: str | None = None

    @property
    def times(self) -> list[float]:
        """The grid points up to the horizon."""
        horizon = inf if self.horizon is None else self.horizon
        return [time for time in self.grid if time < horizon or isclose(time, horizon)]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if any(later <= earlier for earlier, later in pairwise(self.grid)):
            raise ValueError("`grid` must increase")
        excludes = self.landmark is not None and self.early_events != "include"
        if excludes and min(self.grid, default=inf) <= (self.landmark or 0):
            raise ValueError(
                "`grid` must start after the landmark; it is on the time column's scale. To count "
                'from time zero, set `early_events = "include"`'
            )
        if self.horizon is not None and not any(isclose(self.horizon, t) for t in self.grid):
            raise ValueError(f"horizon {self.horizon:g} is not a point of `grid`; add it there")
        return self


class Analysis(SettingsTable):
    preset: Literal["auto", "textbook", "forest"] = "auto"
    estimators: list[str] = Field(["onestep", "tmle"], min_length=1)
    effects: list[str] | None = Field(None, min_length=1)
    scale: Literal["survival", "risk"] | None = None
    history: Literal["all", "last_visit"] = "all"
    subgroups: list[str] = []
    pooling: Literal["none", "outcome", "mediator", "both"] = "none"
    borrow: bool = False
    weights: SourceWeights = "uniform"
    treatment_probability: Probability | dict[Label, Probability] | None = None
    folds: int | None = Field(None, ge=1, le=20)
    repeats: int = Field(1, ge=1, le=50)
    small_sites: Literal["pool", "leave_out"] | None = None
    blanks: Literal["impute", "flag"] | None = None
    imputations: int = Field(4, ge=2, le=100, multiple_of=2)
    truncate: bool | None = None
    by_mediator: bool = False
    missing_mediators: Literal["by_outcome", "by_history"] | None = None
    ipcw: Literal["tie_safe", "printed"] = "tie_safe"
    curves: bool = True
    bootstrap: int = Field(0, ge=0, le=limits.DRAWS)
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
            if effect not in NAMED_EFFECTS:
                raise ValueError(
                    f"unknown effect '{effect}'; choose from {', '.join(NAMED_EFFECTS)}"
                )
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
    epsilon: float | None = Field(None, ge=1e-3, le=1e9)
    delta: float | None = Field(None, ge=1e-30, le=0.01)
    bounds: dict[str, tuple[float, float]] = {}
    levels: dict[str, list[Label]] = {}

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


class EffectPart(NamedTuple):
    """`name` is that of `estimand.effects`."""

    name: str
    effect: str
    mediator: str


class Study(SettingsTable):
    format: Literal[1] = 1
    data: DataSettings = DataSettings()
    derive: dict[str, Derived] = {}
    variables: Variables
    followup: Followup
    analysis: Analysis = Analysis()
    learners: Learners = Learners()
    federation: FederationSettings = FederationSettings()
    privacy: Privacy = Privacy()
    network: Network = Network()

    _has_default_target: ClassVar[bool] = True

    @property
    def suppliers(self) -> tuple[str, ...]:
        """The roles that sources fill."""
        later = (LATER_MEDIATOR,) if self.variables.later_mediators else ()
        return (MEDIATOR, *later, OUTCOME)

    @property
    def scale(self) -> str:
        return self.analysis.scale or ("risk" if self.has_competing_event else "survival")

    @property
    def has_competing_event(self) -> bool:
        return self.variables.competing_value is not None

    @property
    def event_prefixes(self) -> tuple[str, ...]:
        """What comes before the names of each event's effects."""
        return ("", COMPETING) if self.has_competing_event else ("",)

    @property
    def entry(self) -> float | None:
        """The landmark, if only patients who are followed past it are analysed."""
        return None if self.followup.early_events == "include" else self.followup.landmark

    @property
    def visits(self) -> list[Visit]:
        """When what is measured. Time 0 stands for the start of the analysed follow-up."""
        time = (self.followup.landmark or 0.0) if self.entry is None else 0.0
        return self.variables.visits or [
            Visit.model_construct(time=time, mediators=self.variables.mediators)
        ]

    @property
    def has_visits(self) -> bool:
        """Whether events or confounders can come before a mediator."""
        return any(visit.time or visit.confounders for visit in self.visits)

    @property
    def effects(self) -> list[str]:
        ordered = bool(self.variables.later_mediators)
        every = [name for name in NAMED_EFFECTS if ordered or name not in PATH_EFFECTS]
        return list(dict.fromkeys(self.analysis.effects or every))

    @property
    def parts(self) -> list[EffectPart]:
        """Each mediator's part of each indirect effect, if the study asks for them."""
        mediators = [name for visit in self.visits for name in visit.mediators]
        return [
            EffectPart(part_name(effect, place, len(mediators)), effect, mediator)
            for effect in self.effects
            for place, mediator in enumerate(mediators)
            if self.analysis.by_mediator and effect in INDIRECT_EFFECTS
        ]

    @property
    def effects_and_parts(self) -> list[str]:
        return [*self.effects, *(part.name for part in self.parts)]

    def pools(self, supplier: str) -> bool:
        """Whether a supplier's sources are to serve as one unit."""
        return self.analysis.pooling in ("both", OUTCOME if supplier == OUTCOME else MEDIATOR)

    @model_validator(mode="before")
    @classmethod
    def _defaults_follow_other_keys(cls, settings: Any) -> Any:
        settings = with_private_defaults(settings)
        return with_default_weights(settings) if cls._has_default_target else settings


class PluginVariables(Variables):
    """An empty name says that the study has no such column."""

    treatment: str = ""
    event: str = ""

    _needs_mediator: ClassVar[bool] = False

    def _check_followup(self) -> None:
        if bool(self.event) != bool(self.time_columns):
            raise ValueError(
                "`time` and `event` go together; name both, or list the one under `covariates`"
            )
        if self.event:
            super()._check_followup()
        if not self.columns:
            raise ValueError("name at least one column, such as under `covariates`")


class PluginFollowup(Followup):
    grid: list[NonNegativeFloat] = Field([], max_length=limits.INTERVALS)


class PluginStudy(Study):
    """A study with a protocol of the user's own, which names only the columns that it needs."""

    variables: PluginVariables
    followup: PluginFollowup = PluginFollowup()

    _has_default_target: ClassVar[bool] = False

    @model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        if self.analysis.bootstrap or self.federation.optimizer != "newton":
            raise ValueError(
                "a plug-in protocol has no bootstrap and no optimizer; remove `analysis.bootstrap` "
                "and `federation.optimizer`"
            )
        if self.followup.landmark is not None and not self.variables.event:
            raise ValueError("`followup.landmark` needs `variables.time` and `variables.event`")
        return self
