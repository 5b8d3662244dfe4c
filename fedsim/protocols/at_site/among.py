"""The sites that add to a sum, for an output's `among`, where several steps have the same."""

from collections.abc import Hashable
from typing import Protocol

from estimators.estimand.layout import Layout
from fedsim.kernel.steps import Step
from fedsim.kernel.supplies import SiteName


class AtStage(Protocol):
    """A step that is about one stage of the chain."""

    @property
    def stage(self) -> int: ...


def outcome_sources(step: Step, key: Hashable, layout: Layout) -> list[str]:
    return layout.sites_at(layout.outcome_stage)


def own_outcome_unit(step: Step, key: Hashable, layout: Layout, site: SiteName) -> tuple[str, ...]:
    """The site itself, or its pool of outcome sources."""
    return layout.units_of(site)[layout.outcome_stage].sites


def own_unit(step: AtStage, key: Hashable, layout: Layout, site: SiteName) -> tuple[str, ...]:
    """The same at the step's stage."""
    return layout.units_of(site)[step.stage].sites
