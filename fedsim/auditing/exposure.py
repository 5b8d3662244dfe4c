"""For a data protection officer: who could read what of each site, from a ledger's entries."""

from collections import defaultdict
from dataclasses import dataclass, field

import pandas as pd

from fedsim.formatting import bullets, wrap
from fedsim.kernel.coordinator.federation import TWO_SITES
from fedsim.kernel.ledger import LedgerEntry
from fedsim.kernel.messages import MASKED, READABLE, SEALED

_HEADINGS: dict[str, str] = {
    READABLE: "The coordinator could read",
    MASKED: "Only in a sum over sites",
    SEALED: "Only other sites could read",
}
_RISKS = "Risks"
_OPAQUE = "it sent a model that could not be inspected"
_FIRST_FORMAT = (
    "This ledger is of format 1, when nothing was masked or sealed, nor resampled in secret."
)

# Entries of format 1 do not say what they hold, so its steps are described here.
_FIRST_STEPS = {
    "Describe": "counts, categories, means",
    "Prepare": "eligibility, arm sizes",
    "FitLocal": "fitted models",
    "Differentiate": "gradients, Hessians",
    "Descend": "gradients, updates",
    "Regress": "regression or its moments",
    "Target": "fluctuation coefficients",
    "Fluctuate": "fluctuation sums",
    "Total": "weighted sums, means",
    "Spread": "cross-products",
    "AnswerOnce": "coefficients, cross-products",
}

Mentions = dict[str, None]  # a set that keeps its order


def contents_of(reply: LedgerEntry) -> dict[str, list[str]]:
    """What a reply holds, by who can read it."""
    if "contents" in reply:
        return dict(reply["contents"])
    words = str(_FIRST_STEPS.get(reply["answers"], reply["answers"]))
    return {} if "refused" in reply else {READABLE: words.split(", ")}


@dataclass
class Exposure:
    """`sites` has, for each site, what falls under each heading. `risks` bear on all sites."""

    sites: dict[str, dict[str, Mentions]] = field(
        default_factory=lambda: defaultdict(lambda: defaultdict(dict))
    )
    risks: Mentions = field(default_factory=dict)

    def add(self, entry: LedgerEntry) -> None:
        if entry["format"] == 1:
            self.risks[_FIRST_FORMAT] = None
        for site, risk in entry.get("site_risks", ()):
            self.sites[site][_RISKS][risk] = None
        if "answers" not in entry:
            self.risks |= dict.fromkeys(entry.get("risks", ()))
            return
        own = self.sites[entry["sender"]]
        for protection, words in contents_of(entry).items():
            own[_HEADINGS[protection]] |= dict.fromkeys(words)
        own[_RISKS] |= dict.fromkeys(entry.get("risks", ()))
        if entry.get("summed_among") == 2:
            own[_RISKS][TWO_SITES] = None
        if entry["opaque"]:
            own[_RISKS][_OPAQUE] = None

    def every_risk(self) -> list[str]:
        by_site = (
            f"Site {s}: {risk}." for s, own in sorted(self.sites.items()) for risk in own[_RISKS]
        )
        return [*self.risks, *by_site]

    def table(self) -> pd.DataFrame:
        """One row for all the sites that were exposed alike."""
        alike: dict[tuple[str, ...], list[str]] = {}
        for site, own in sorted(self.sites.items()):
            cells = [
                ", ".join(sorted(own[h], key=str.lower)) or "nothing" for h in _HEADINGS.values()
            ]
            alike.setdefault((*cells, "; ".join(own[_RISKS]) or "none found"), []).append(site)
        rows = [(", ".join(sites), *cells) for cells, sites in alike.items()]
        return pd.DataFrame(rows, columns=["Sites", *_HEADINGS.values(), _RISKS])

    def text(self) -> str:
        parts = ["Who could read what. No message has a place for a patient's row."]
        for row in self.table().to_dict("records"):
            sites = row.pop("Sites")
            lines = [wrap(f"{heading}: {cell}.", "  ", "    ") for heading, cell in row.items()]
            parts.append(
                "\n".join([wrap(f"Site{'s' * (', ' in sites)} {sites}", "", "  "), *lines])
            )
        return "\n\n".join(filter(None, [*parts, bullets("Risks for all sites", list(self.risks))]))
