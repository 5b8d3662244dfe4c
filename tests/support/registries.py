"""A family of cohorts as registries hold them: measured values, months, and an identifier."""

import numpy as np
import pandas as pd
from scipy.special import expit

import fedsim
from fedsim.study.loading import merge

STUDY = {
    "data": {"site": "site", "target": "T"},
    "variables": {
        "treatment": "arm",
        "mediators": ["sbp", "response"],
        "time": "months",
        "event": "died",
        "covariates": ["age", "weight", "sex", "grade"],
    },
    "followup": {"grid": [6, 12, 18, 24]},
    "federation": {"backend": "local"},
}


def registry(seed):
    """The seed also draws the number of sites, their size, and how their patients differ."""
    rng = np.random.default_rng(seed)
    sites = np.array(["T", "A", "B", "C", "D"][: rng.integers(3, 6)])
    n = len(sites) * rng.integers(250, 700)
    place = rng.integers(len(sites), size=n)
    z = rng.normal(rng.normal(0, 0.4, len(sites))[place], 1)
    arm = 1 * (rng.random(n) < expit(0.3 * z))
    sbp = np.round(rng.normal(135 - 8 * arm + 3 * z, 12))
    response = 1 * (rng.random(n) < expit(-0.6 + arm))
    rate = rng.uniform(0.01, 0.05) * np.exp(0.02 * (sbp - 130) - 0.4 * response + 0.2 * z)
    fails, leaves = rng.exponential(1 / rate), np.minimum(rng.exponential(70, n), 36)
    return pd.DataFrame(
        {
            "patient": [f"ZQ{number}" for number in range(n)],
            "site": sites[place],
            "age": np.round(62 + 9 * z),
            "weight": np.round(rng.lognormal(4.3, 0.18, n), 1),
            "sex": rng.choice(["F", "M"], n),
            "grade": rng.choice([1, 2, 3], n),
            "arm": arm,
            "sbp": sbp,
            "response": response,
            "months": np.round(np.minimum(fails, leaves) + 0.05, 1),
            "died": 1 * (fails <= leaves),
        }
    )


def at(rows, site, **changes):
    """The rows with some columns changed at one site, each by a function of that site's rows."""
    own = rows.site == site
    changed = rows[own].assign(**changes).astype(dict.fromkeys(changes, object))
    return pd.concat([rows[~own], changed]).sort_index()


def check(rows, **sections):
    return fedsim.check(rows, study=merge(STUDY, sections))


def analyze(rows, out=None, **sections):
    return fedsim.analyze(rows, study=merge(STUDY, sections), out=out)
