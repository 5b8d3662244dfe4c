"""Laws in which most sites have under five events in an arm, and so are pooled by their outcomes.

Usage: fedsim simulate scripts/experiments/few_events.py:FewEvents --out DIR
"""

from dataclasses import dataclass
from typing import ClassVar

from experiments.scenarios.clinical import Clinical


@dataclass(frozen=True)
class FewEvents(Clinical):
    """Eight sources of 300 patients, with about five events in each arm."""

    n: int = 2700
    sources: int = 8

    def hazard(self, x, arm, m, site):
        return super().hazard(x, arm, m, site) - 2.4


@dataclass(frozen=True)
class FewEventsAtTinySites(Clinical):
    """Two sources of 60 patients beside two of 1,500, all with the same weight."""

    n: int = 3720
    sources: int = 4

    shares: ClassVar[tuple[int, ...]] = (600, 60, 60, 1500, 1500)

    def hazard(self, x, arm, m, site):
        return super().hazard(x, arm, m, site) - 1.2
