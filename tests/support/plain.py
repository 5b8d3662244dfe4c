"""Plain implementations on pooled rows, sharing no code with the product."""

from itertools import product

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.optimize import brentq
from scipy.special import expit, logit


def counting_theta(cells, groups, horizon, mediators, targets=("t",)):
    """The Kaplan–Meier plug-in for discrete data, from distinct rows with a column `count`.

    `groups` has a (site, arm) for each mediator, and last for the outcome.
    """
    rows = {name: np.asarray(column) for name, column in cells.items()}
    count, theta = rows["count"], 0.0
    for stage, *values in product(np.unique(rows["stage"]), *[(0, 1)] * len(mediators)):
        history, target = rows["stage"] == stage, np.isin(rows["site"], targets)
        term = count[history & target].sum() / count[target].sum()
        for name, value, (site, arm) in zip(mediators, values, groups, strict=False):
            group = history & (rows["site"] == site) & (rows["a"] == arm) & ~np.isnan(rows[name])
            history = history & (rows[name] == value)
            term *= count[group & history].sum() / count[group].sum()
        group = history & (rows["site"] == groups[-1][0]) & (rows["a"] == groups[-1][1])
        for time in range(1, horizon + 1):
            failed = group & (rows["time"] == time) & (rows["event"] == 1)
            term *= 1 - count[failed].sum() / count[group & (rows["time"] >= time)].sum()
        theta += term
    return theta


def one_stage_theta(data, arm, mediator_arm, printed=False, treated=None):
    """All five estimators of the supplement's one-stage analysis, with the horizon at 2.

    `printed` gives IPCW in the paper's form, and `treated` is a known probability of treatment.
    """
    x = sm.add_constant(
        pd.get_dummies(data[["age", "stage"]], drop_first=True, dtype=float)
    ).to_numpy()
    h = np.column_stack([x, data.m.fillna(0)])
    a, time, event = data.a.to_numpy(), data.time.to_numpy(), data.event.to_numpy() == 1
    target, seen = (data.site == "t").to_numpy(), data.m.notna().to_numpy()
    own, other = (~target & seen & (a == value) for value in (arm, mediator_arm))

    def fit(features, y, rows):
        return sm.Logit(1.0 * y[rows], features[rows]).fit(disp=0, tol=1e-12).predict(features)

    def nested(survival):
        return x @ np.linalg.lstsq(x[other], survival[other], rcond=None)[0]

    def fluctuate(initial, clever, y, rows):
        def moved(epsilon):
            return expit(logit(initial) + epsilon * clever)

        return moved(brentq(lambda e: (clever * (y - moved(e)))[rows].sum(), -3, 3, xtol=1e-14))

    u, rho = fit(x, target, a >= 0), fit(x, seen, ~target & (a == mediator_arm))
    known = treated and abs(1 - mediator_arm - treated)
    w = u / (1 - u) / (known or fit(x, a == mediator_arm, ~target)) / rho
    omega = w * fit(h, a == mediator_arm, ~target & seen) / fit(h, a == arm, ~target & seen)
    fails = [event & (time == t) for t in (1, 2)]
    first, second = (fit(h, fails[t - 1], own & (time >= t)) for t in (1, 2))
    uncensored = 1 - fit(h, ~event & (time == 1), own & ~fails[0])
    survival, n0 = (1 - first) * (1 - second), target.sum()
    b = nested(survival)
    residual = (1 - second) * (first - fails[0]) + (time >= 2) * (second - fails[1]) / uncensored
    second = fluctuate(second, omega / uncensored, fails[1], own & (time >= 2))
    targeted = (1 - fluctuate(first, omega * (1 - second), fails[0], own)) * (1 - second)
    corrections = (omega * residual)[own].sum() + (w * (survival - b))[other].sum()
    survivors = ((time >= 2) & ~fails[1]) / uncensored
    if printed:
        survivors *= (time > 2) / (1 - fit(h, time == 2, own & (survivors > 0)))
    return {
        "gformula": b[target].mean(),
        "ipw": (w * survival)[other].sum() / n0,
        "ipcw": (omega * survivors)[own].sum() / n0,
        "onestep": b[target].mean() + corrections / n0,
        "tmle": fluctuate(nested(targeted).clip(1e-6, 1 - 1e-6), w, targeted, other)[target].mean(),
    }
