"""The plots of a study of leakage."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from experiments.running.epsilon_axis import epsilon_axis
from fedsim.results.report.figures import COLOURS, figure


def leakage_plot(worst: pd.DataFrame) -> Figure:
    """The best reader's AUC against a site's size, with a panel for each party."""
    parties = worst.dropna(subset="auc").groupby("party")
    cells = list(worst.cell.unique())
    with figure(3.6 * max(parties.ngroups, 1) + 2.6, max(3.2, 0.22 * len(cells))) as plot:
        for index, (party, of_party) in enumerate(parties, start=1):
            axes = plot.add_subplot(1, parties.ngroups, index)
            for cell, own in of_party.groupby("cell", sort=False):
                place = cells.index(cell)
                style: dict[str, Any] = {
                    "color": COLOURS[place % len(COLOURS)],
                    "marker": "osD^v"[place // len(COLOURS) % 5],
                }
                axes.plot(own.patients, own.auc, label=cell if index == 1 else None, **style)
            axes.axhline(0.5, color="#999999", linestyle="--", linewidth=0.8)
            axes.set(xscale="log", ylim=(0.4, 1.0), xlabel="Patients", ylabel="AUC of membership")
            axes.set_title(str(party).capitalize())
        if parties.ngroups:
            plot.legend(loc="outside right upper", fontsize=7)
    return plot


def leakage_by_epsilon_plot(worst: pd.DataFrame) -> Figure:
    """The coordinator's best AUC against ε, for each site. Dashed lines are without privacy."""
    with figure(7.5, 3.8) as plot:
        axes = plot.subplots()
        scored = worst[worst.party == "coordinator"].dropna(subset="auc")
        for index, (site, own) in enumerate(scored.groupby("site", sort=False)):
            colour = COLOURS[index % len(COLOURS)]
            private = own.dropna(subset="epsilon")
            private = private.sort_values("epsilon")
            label = f"{site}, {own.patients.max():,} patients"
            errors = 1.96 * private.auc_mcse.fillna(0)
            axes.errorbar(private.epsilon, private.auc, errors, fmt="o-", color=colour, label=label)
            for value in own.auc[own.epsilon.isna()][:1]:
                axes.axhline(value, color=colour, linestyle="--", linewidth=0.9)
        axes.axhline(0.5, color="#999999", linewidth=0.8)
        epsilon_axis(axes, worst.epsilon.dropna())
        axes.set(ylabel="AUC of membership", title="What the coordinator can tell")
        plot.legend(loc="outside right upper")
    return plot
