"""What each site has spent, from the charges that its replies carry."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from fedsim.kernel.codec import declare
from fedsim.kernel.ledger import LedgerEntry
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

    def with_those_of(self, entries: Iterable[LedgerEntry]) -> "Spending":
        whole = Spending({site: dict(own) for site, own in self.releases.items()})
        for entry in entries:
            whole.add(entry["sender"], entry["release"], entry["rho"])
        return whole

    def rho(self, site: str) -> float:
        return sum(sum(each.values()) for each in self.releases.get(site, {}).values())
