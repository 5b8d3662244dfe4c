"""What a built-in protocol hands back, whichever it is."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

from estimators.estimand.effects import EFFECTS, NAMED_EFFECTS
from estimators.estimand.layout import Layout
from estimators.inference.estimate import JointEstimate
from estimators.inference.paths import PathTest
from estimators.methods.specification import Specification
from estimators.sensitivity.bound import Sensitivity, why_no_bound
from fedsim.protocols.crude.comparison import CrudeRisks
from fedsim.protocols.diagnostics import Diagnostic
from fedsim.protocols.handshake.agreement import Agreement
from fedsim.protocols.handshake.descriptions import RowCounts
from fedsim.protocols.handshake.sources.roles import Roles
from fedsim.study.schema import Study


@dataclass(frozen=True, eq=False)
class EventEstimates:
    """Those of one event on the study's scale: by estimator, the same for each of the layout's
    subgroups, and by effect. `prefix` comes before the names of its effects."""

    prefix: str
    estimates: dict[str, JointEstimate]
    subgroups: tuple[dict[str, JointEstimate], ...]
    sensitivity: dict[str, Sensitivity]
    main_effects_alone: dict[str, float]  # how far each effect moves without the chosen terms


@dataclass(frozen=True, eq=False)
class Findings:
    """`variances` says how each estimator's was found. `unbounded` says, by effect, why one has no
    sensitivity bound. `logged` names the columns that entered by a shifted logarithm."""

    counts: Mapping[str, RowCounts]
    roles: Roles
    layout: Layout
    events: tuple[EventEstimates, ...]  # that of interest, then any competing one
    variances: Mapping[str, str]
    unbounded: Mapping[str, str]
    diagnostics: tuple[Diagnostic, ...] = ()
    events_on_grid: bool = False
    logged: tuple[str, ...] = ()
    crude: CrudeRisks | None = None
    paths: Mapping[str, PathTest] = field(default_factory=dict)  # by effect
    specs: tuple[Specification, ...] = ()  # a private run has none

    @classmethod
    def after(
        cls,
        agreement: Agreement,
        layout: Layout,
        events: tuple[EventEstimates, ...],
        diagnostics: tuple[Diagnostic, ...] = (),
    ) -> Self:
        """Of a protocol that opened with the handshake. `agreement` holds the final roles."""
        setup = agreement.setup
        outcome_sources = layout.sites_at(layout.outcome_stage)
        return cls(
            counts=agreement.descriptions,
            roles=agreement.roles,
            layout=layout,
            events=events,
            variances={x.name: x.variance for spec in setup.specs for x in spec.estimators},
            unbounded={effect: why_no_bound(setup.specs, effect) for effect in NAMED_EFFECTS},
            diagnostics=diagnostics,
            events_on_grid=all(agreement.readiness[x].events_on_grid for x in outcome_sources),
            logged=tuple(coding.name for coding in setup.codings if coding.skew),
            specs=setup.specs,
        )

    @property
    def estimates(self) -> dict[str, JointEstimate]:
        return self.events[0].estimates

    def by_event(self) -> Iterator[tuple[str, str, JointEstimate]]:
        """Each event's prefix, with each estimator and its estimates."""
        for event in self.events:
            yield from ((event.prefix, name, joint) for name, joint in event.estimates.items())


def split_by_event(
    study: Study,
    estimates: dict[str, JointEstimate],
    subgroups: Sequence[dict[str, JointEstimate]] = (),
    bounds: Mapping[str, Sensitivity] | None = None,
    plain: Mapping[str, float] | None = None,
) -> tuple[EventEstimates, ...]:
    """From survival for both events together, to each event by itself on the study's scale.

    `plain` has how far each θ's mean moves without the terms that the learner chose.
    """
    sign = -1.0 if study.scale == "risk" else 1.0
    populations = [estimates, *subgroups]
    if study.scale == "risk":
        populations = [{name: x.as_risk() for name, x in each.items()} for each in populations]
    events = []
    for prefix in study.event_prefixes:
        whole, *parts = (
            {name: joint.of_event(competing=bool(prefix)) for name, joint in each.items()}
            for each in populations
        )
        own = {x: bounds[prefix + x] for x in study.effects if bounds and prefix + x in bounds}
        moves = {}
        for effect in study.effects if plain else ():
            plus, minus = ((plain or {})[prefix + theta] for theta in EFFECTS[effect].labels)
            moves[effect] = sign * (plus - minus)
        events.append(EventEstimates(prefix, whole, tuple(parts), own, moves))
    return tuple(events)
