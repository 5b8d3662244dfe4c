"""What the coordinator publishes or relays, beside the `Layout` and fitted models."""

from dataclasses import dataclass, replace
from functools import cached_property

import fedsim.mediation.wire  # noqa: F401
from estimators.arrays import BoolArray, FloatArray
from estimators.chain import Chain
from estimators.cohort import Column
from estimators.estimand import Estimand
from estimators.fitted import NuisanceKey
from estimators.layout import Layout
from estimators.methods.base import Estimator
from estimators.models.basis import Term, as_terms
from estimators.nuisance import Nuisance, Strata
from estimators.private.marginals import Domain
from estimators.specification import Specification
from estimators.subgroup import Subgroup
from fedsim.kernel.codec import declare

BLANK = "(blank)"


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
class Coding:
    """How all sites turn a variable into columns: dummies for `levels[1:]`, or a standard score.

    With `logged`, the score is that of the logarithm. With `tamed`, its far tails are drawn in.
    """

    name: str
    depth: int
    levels: tuple[str, ...] | None = None
    mean: float = 0.0
    scale: float = 1.0
    flags_blank: bool = False
    imputed: bool = False
    logged: bool = False
    tamed: bool = False
    is_mediator: bool = False

    @property
    def columns(self) -> list[Column]:
        role = "mediator" if self.is_mediator else "covariate"
        if self.levels is not None:
            return [
                Column(f"{self.name}={level}", role, False, self.depth) for level in self.levels[1:]
            ]
        flag = [Column(f"{self.name}={BLANK}", role)] * self.flags_blank
        return [Column(self.name, role, True, self.depth), *flag]


@declare
@dataclass(frozen=True)
class Setup:
    """What is agreed before any role is given out. `resample` numbers a bootstrap draw."""

    codings: tuple[Coding, ...]
    start: float
    grid: tuple[float, ...]
    horizons: tuple[int, ...]  # in intervals of that, for the study's points up to the horizon
    estimands: tuple[Estimand, ...]
    specs: tuple[Specification, ...]
    known_treatment: dict[str, float]
    seed: int
    shares_models: bool  # binary nuisances may be fitted across sites
    pools_small_sites: bool
    draws: int  # of the bootstrap, in all
    subgroups: tuple[Subgroup, ...] = ()  # all that are asked for
    resample: int | None = None

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        return tuple(column for coding in self.codings for column in coding.columns)

    @property
    def intervals(self) -> int:
        return self.horizons[-1]

    @property
    def chain(self) -> Chain:
        return self.specs[0].chain

    @cached_property
    def suppliers(self) -> tuple[str, ...]:
        """Who supplies each stage."""
        return tuple(stage.supplier for stage in self.estimands[0].stages)

    @property
    def may_share_models(self) -> bool:
        return self.shares_models or self.pools_small_sites

    def analyses(self, layout: Layout) -> tuple[Specification, ...]:
        """Every specification by its number: those that are fitted, then each subgroup's copies."""
        copies = (
            replace(spec, number=n * len(self.specs) + spec.number, copy_of=spec.number, subgroup=x)
            for n, x in enumerate(layout.subgroups, start=1)
            for spec in self.specs
        )
        return (*self.specs, *copies)

    def stages_of(self, supplier: str) -> list[int]:
        return [stage for stage, name in enumerate(self.suppliers) if name == supplier]

    def arms_modelled(self, nuisance: Nuisance) -> list[int]:
        """The arms in which a model is used."""
        if nuisance.kind not in ("hazard", "censoring"):
            return [0, 1]
        return sorted({estimand.stages[-1].arm for estimand in self.estimands})


@declare
@dataclass(frozen=True, eq=False)
class Regression:
    """One stratum of a binary nuisance; or without `strata`, U or V.

    The coefficients that are not `free` (classes − 1, terms) stay at zero, and have no gradient.
    """

    nuisance: Nuisance
    terms: tuple[Term, ...]
    classes: int
    strata: Strata | None = None
    stratum: int = 0
    free: BoolArray | None = None
    imputation: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", as_terms(self.terms))

    @property
    def shape(self) -> tuple[int, int]:
        """That of its coefficients."""
        return self.classes - 1, len(self.terms)


@declare
@dataclass(frozen=True, eq=False)
class CommonParameters:
    """The parameters of one nuisance that some `sites` share. `penalty` is (strata, parameters)."""

    sites: tuple[str, ...]
    penalty: FloatArray


@declare
@dataclass(frozen=True, eq=False)
class CommonModels:
    """The parametric models that span sites. A pool's is under its name, and others under None."""

    parameters: dict[NuisanceKey, CommonParameters]

    def columns(self, spec: Specification, estimator: Estimator) -> dict[NuisanceKey, slice]:
        """Those that an estimator's sandwich allows for, with their places when set end to end."""
        needed = {need.nuisance for need in estimator.needs(spec) if estimator.has_sandwich}
        found, start = {}, 0
        for key, common in self.parameters.items():
            if key.spec == spec.fits and key.nuisance in needed:
                found[key] = slice(start, start + common.penalty.size)
                start += common.penalty.size
        return found

    def width(self, spec: Specification, estimator: Estimator) -> int:
        return max((place.stop for place in self.columns(spec, estimator).values()), default=0)


@declare
@dataclass(frozen=True)
class SlopeKey:
    """∂θ/∂β from the rows of `site` at `stage`, for a model whose site serves at `model_stage`."""

    spec: int
    estimator: str
    stage: int
    site: str
    model: NuisanceKey
    model_stage: int


@declare
@dataclass(frozen=True)
class PublicDomains:
    """All that a private run assumes of the rows. `grid` ends at the horizon."""

    covariates: tuple[Domain, ...]
    mediators: tuple[Domain, ...]
    outcome_sources: tuple[str, ...]  # whose rows need follow-up
    start: float
    grid: tuple[float, ...]
