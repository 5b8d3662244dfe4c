"""What each site has spent, as ε."""

from pydantic import BaseModel

from fedsim.kernel.coordinator.spending import Spending
from fedsim.privacy.differential.noise import epsilon_of


class SiteSpending(BaseModel):
    """`on` has the ρ that was spent on each thing, by its words."""

    epsilon: float
    rho: float
    on: dict[str, float]


def spent_by_site(spending: Spending, delta: float) -> dict[str, SiteSpending]:
    """With ε taken at that δ."""
    found = {}
    for site, releases in sorted(spending.releases.items()):
        on: dict[str, float] = {}
        for release in releases.values():
            for words, rho in release.items():
                on[words] = on.get(words, 0.0) + rho
        total = sum(on.values())
        found[site] = SiteSpending(epsilon=epsilon_of(total, delta), rho=total, on=on)
    return found
