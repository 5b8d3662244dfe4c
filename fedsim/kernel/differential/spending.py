"""What each site has spent, from the charges that its replies carry."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from fedsim.kernel.codec import declare
from fedsim.kernel.differential.noise import epsilon_of
from fedsim.kernel.messages import Charge


def ledger_record(charges: Iterable[Charge]) -> dict[str, float]:
    """The ρ of one reply, by the words of its outputs."""
    record: dict[str, float] = {}
    for charge in charges:
        record[charge.words] = record.get(charge.words, 0.0) + charge.rho
    return record


@declare
@dataclass
class Spending:
    """By site and release. A release that is sent again counts once."""

    releases: dict[str, dict[str, dict[str, float]]] = field(default_factory=dict)

    def add(self, site: str, release: str, rho_by_words: dict[str, float]) -> None:
        self.releases.setdefault(site, {})[release] = rho_by_words

    def rho(self, site: str) -> float:
        return sum(sum(each.values()) for each in self.releases.get(site, {}).values())

    def by_site(self, delta: float) -> dict[str, dict[str, Any]]:
        """Each site's `epsilon` at that δ, its `rho`, and the ρ that it spent `on` each thing."""
        found = {}
        for site, releases in sorted(self.releases.items()):
            on: dict[str, float] = {}
            for words, rho in (item for each in releases.values() for item in each.items()):
                on[words] = on.get(words, 0.0) + rho
            total = sum(on.values())
            found[site] = {"epsilon": epsilon_of(total, delta), "rho": total, "on": on}
        return found
