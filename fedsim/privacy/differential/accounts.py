"""What each site has spent, as ε."""

from typing import Any

from fedsim.kernel.coordinator.spending import Spending
from fedsim.privacy.differential.noise import epsilon_of


def spent_by_site(spending: Spending, delta: float) -> dict[str, dict[str, Any]]:
    """Each site's `epsilon` at that δ, its `rho`, and the ρ that it spent `on` each thing."""
    found = {}
    for site, releases in sorted(spending.releases.items()):
        on: dict[str, float] = {}
        for release in releases.values():
            for words, rho in release.items():
                on[words] = on.get(words, 0.0) + rho
        total = sum(on.values())
        found[site] = {"epsilon": epsilon_of(total, delta), "rho": total, "on": on}
    return found
