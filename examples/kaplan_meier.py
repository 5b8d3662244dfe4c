"""A Kaplan–Meier curve for each arm and a log-rank test, from counts summed over sites.

fedsim analyze study.toml --out out/km --set federation.protocol=kaplan_meier.py:KaplanMeier

Times are rounded up to the study's grid. A site refuses if it has only a few events in an arm
and interval, so choose a grid that is coarse enough.
"""

import numpy as np
from scipy.stats import chi2

from fedsim.plugins import PluginProtocol, PluginStep, Quantity, Summed


class CountByInterval(PluginStep):
    at_risk = Summed("patients at risk, by arm and interval", lambda step: (2, len(step.grid)))
    events = Summed("events, by arm and interval", lambda step: (2, len(step.grid)))

    def __init__(self, grid):
        self.grid = grid

    def contribute(self, rows):
        in_arm = np.array([~rows.treated, rows.treated])[:, None]
        interval = np.arange(len(self.grid))[:, None]
        last = np.searchsorted(self.grid, rows.time)  # the interval in which follow-up ends
        return {
            "at_risk": in_arm & (last >= interval),
            "events": in_arm & (last == interval) & rows.event,
        }


class KaplanMeier(PluginProtocol):
    def run(self, coordinator):
        replies = coordinator.ask(CountByInterval(coordinator.grid))
        at_risk, events = replies.sum(CountByInterval.at_risk), replies.sum(CountByInterval.events)
        survival = np.cumprod(1 - events / at_risk, axis=1)
        greenwood = survival * np.sqrt(np.cumsum(events / (at_risk * (at_risk - events)), axis=1))

        patients, deaths = at_risk.sum(axis=0), events.sum(axis=0)
        treated_share = at_risk[1] / patients
        excess = np.nansum(events[1] - deaths * treated_share)
        ties = (patients - deaths) / (patients - 1)
        variance = np.nansum(deaths * treated_share * (1 - treated_share) * ties)
        return {
            "control": Quantity(survival[0], greenwood[0]),
            "treated": Quantity(survival[1], greenwood[1]),
            "log_rank": excess**2 / variance,
            "p_value": chi2.sf(excess**2 / variance, 1),
        }
