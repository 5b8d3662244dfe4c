"""Sites of which one has a planted few of some outcome, and twins that differ in those alone."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

HORIZON = 12
ENDINGS = {"event": 1, "competing": 2, "censoring": 0, "survival": 0}
STUDY = {
    "data": {"target": "T"},
    "variables": {
        "treatment": "drug",
        "mediators": ["m"],
        "time": "months",
        "event": "died",
        "covariates": ["age", "sex"],
    },
    "followup": {"grid": [4, 8, HORIZON]},
    "federation": {"backend": "local"},
}


class Plant(NamedTuple):
    """So many patients of an arm at site B have an outcome, or with "missing" lack the mediator."""

    outcome: str
    arm: int
    count: int


def site(rng, n, competing=False):
    """Follow-up ends just after the horizon."""
    age, sex, drug = rng.normal(60, 10, n), rng.integers(2, size=n), rng.integers(2, size=n)
    m = 1.0 * (rng.random(n) < expit(-0.5 + drug + 0.02 * (age - 60)))
    event = rng.exponential(22 * np.exp(0.4 * m - 0.02 * (age - 60)))
    other = rng.exponential(35, n) if competing else np.full(n, np.inf)
    leaves = np.minimum(rng.exponential(35, n), HORIZON + 0.5)
    months = np.minimum.reduce([event, other, leaves])
    died = np.select([months == event, months == other], [1, 2], 0)
    return pd.DataFrame(
        {"age": age, "sex": sex, "drug": drug, "m": m, "months": months + 0.01, "died": died}
    )


def having(rows, outcome, arm):
    """Which rows have an outcome, worked out from the table alone."""
    ended = (rows.died > 0) & (rows.months <= HORIZON)
    found = {
        "event": ended & (rows.died == 1),
        "competing": ended & (rows.died == 2),
        "censoring": (rows.died == 0) & (rows.months < 10),  # later ones round to the horizon
        "survival": ~ended & (rows.months >= 10),
        "missing": rows.m.isna(),
    }
    return found[outcome] & (rows.drug == arm)


def planted(rows, plant, choice=0):
    """Another `choice` gives the outcome to other patients, and changes nothing else."""
    rows = rows.copy()
    own = rows.index[having(rows, plant.outcome, plant.arm)]
    own = own[np.argsort(rows.sex[own].to_numpy(), kind="stable")]  # twins agree on the subgroup
    if plant.outcome == "missing":
        own = rows.index[rows.drug == plant.arm]
        rows.loc[own[4 * choice :][: plant.count], "m"] = np.nan
        return rows
    others = own.delete(np.arange(plant.count) + 4 * choice)
    # Those who lose the outcome survive, or in place of surviving have the event at the very end.
    instead = (HORIZON - 0.1, 1) if plant.outcome == "survival" else (HORIZON + 0.5, 0)
    rows.loc[others, ["months", "died"]] = instead
    return rows


def federation(seed, competing=False, n=260):
    rng = np.random.default_rng(seed)
    return {name: site(rng, n, competing) for name in "TABC"}


def study(competing=False, **sections):
    variables = STUDY["variables"] | ({"event_value": 1, "competing_value": 2} if competing else {})
    whole = STUDY | {"variables": variables}
    return whole | {name: whole.get(name, {}) | values for name, values in sections.items()}
