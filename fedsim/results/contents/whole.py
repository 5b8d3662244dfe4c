"""A whole result: of a mediation analysis, or of a plug-in protocol."""

from collections.abc import Iterator
from typing import Any, Self

from pydantic import PrivateAttr

from fedsim.privacy.differential.accounts import SiteSpending
from fedsim.results.contents.base import Plain, ResultPart
from fedsim.results.contents.effect import EffectEntry
from fedsim.results.contents.event import EventEntry
from fedsim.results.contents.patients import ArmAtSite, PatientFlow
from fedsim.results.contents.study_terms import StudyTerms
from fedsim.run.communication import Communication


class PrivacyEntry(ResultPart):
    """Only a differentially private run has `spent`, and the three fields before it."""

    secure: bool = False
    risks: list[str] = []
    epsilon: float = 0.0
    delta: float = 0.0
    seeded: bool = False
    spent: dict[str, SiteSpending] | None = None


class RunContents(ResultPart):
    """What any protocol's result has. The first release did not count `serious_warnings`."""

    format: int
    diagnostics: dict[str, list[Plain]]  # tables, as rows
    level: float
    lost_sites: list[str]
    communication: Communication
    warnings: list[str]
    serious_warnings: int | None = None
    privacy: PrivacyEntry = PrivacyEntry.model_construct()
    patients: list[PatientFlow]
    study: Plain  # every setting, as in a study file
    versions: dict[str, str | None]

    _terms: StudyTerms = PrivateAttr()

    def model_post_init(self, context: Any, /) -> None:
        self._terms = StudyTerms.model_validate(self.study)

    @property
    def terms(self) -> StudyTerms:
        return self._terms

    @property
    def serious(self) -> list[str]:
        """The warnings that can change the answer."""
        return self.warnings[: self.serious_warnings or 0]

    @property
    def other_warnings(self) -> list[str]:
        return self.warnings[self.serious_warnings or 0 :]


class LeftOutOfRole(ResultPart):
    site: str
    role: str
    reason: str


class MediationContents(EventEntry, RunContents):
    """Its own estimates are for the event of interest, unless it `is_competing`."""

    target: str
    target_sites: list[str] = []  # unless it is one site, which `target` names
    is_one_cohort: bool = False
    blanks_by_outcome: bool = False  # missing mediators were weighted for, by the outcome too
    outcome_sources: list[str]
    later_mediator_sources: list[str] = []
    mediator_sources: list[str]
    scale: str = "survival"
    horizon: int | float
    start: float
    times: list[int | float]
    roles: list[str]
    source_weights: dict[str, list[float]]  # by role
    pools: dict[str, list[str]]
    left_out: list[LeftOutOfRole]
    competing: EventEntry | None = None
    baseline: list[ArmAtSite] = []
    notes: list[str]
    is_competing: bool = False

    @property
    def targets(self) -> list[str]:
        return self.target_sites or [self.target]

    def sources(self, role: str) -> list[str]:
        return getattr(self, f"{role}_sources")

    def effect(self, estimator: str, effect: str) -> EffectEntry:
        return self.estimators[estimator].effects[effect]

    def each_effect(self) -> Iterator[tuple[str, str, EffectEntry]]:
        """With the names of its estimator and of itself."""
        for estimator, entry in self.estimators.items():
            for effect, values in entry.effects.items():
                yield estimator, effect, values

    def of_competing(self) -> Self:
        """The same result, with the competing event in place of that of interest."""
        assert self.competing is not None
        given = {name: getattr(self, name) for name in self.model_fields_set - {"competing"}}
        return self.model_validate(given | dict(self.competing) | {"is_competing": True})


class QuantityEntry(ResultPart):
    """Numbers, or nested lists of them. JSON has no NaN, so what is not finite is null."""

    estimate: float | list[Any] | None
    se: float | list[Any] | None


class PluginContents(RunContents):
    protocol: str
    sources: list[str]
    quantities: dict[str, QuantityEntry]
