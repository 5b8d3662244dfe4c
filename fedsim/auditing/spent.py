"""What each site spent of a privacy budget, for reading."""

from collections.abc import Mapping

import pandas as pd

from fedsim.formatting import number, wrap
from fedsim.privacy.differential.accounts import SiteSpending

_ROUNDING = 1e-6

Spent = Mapping[str, SiteSpending]


def overspending(epsilon: float, spent: Spent) -> list[str]:
    return [
        f"Site {site} spent ε = {number(own.epsilon)}, where {epsilon:g} was declared."
        for site, own in spent.items()
        if own.epsilon > epsilon * (1 + _ROUNDING)
    ]


def guarantee(epsilon: float, delta: float, seeded: bool, spent: Spent) -> str:
    if excess := overspending(epsilon, spent):
        return " ".join(["The guarantee does not hold as declared.", *excess])
    promise = f"({epsilon:g}, {delta:g})-differentially private, for adding or removing one patient"
    if seeded:
        return f"Were its noise not seeded, all that left each site would be {promise}."
    return f"All that left each site in this run is {promise}."


def spending_table(spent: Spent) -> pd.DataFrame:
    """One row for all the sites that spent alike."""
    alike: dict[tuple[str, str], list[str]] = {}
    for site, own in spent.items():
        uses = ", ".join(f"{words} {rho / own.rho:.0%}" for words, rho in own.on.items())
        alike.setdefault((number(own.epsilon), uses), []).append(site)
    rows = [(", ".join(sites), *cells) for cells, sites in alike.items()]
    return pd.DataFrame(rows, columns=["Sites", "ε spent", "On what"])


def spending_text(epsilon: float, delta: float, seeded: bool, spent: Spent) -> str:
    lines = [
        wrap(f"{sites}: ε = {amount}, on {uses}.", "- ", "  ")
        for sites, amount, uses in spending_table(spent).to_numpy().tolist()
    ]
    return "\n".join([wrap(guarantee(epsilon, delta, seeded, spent)), *lines])
