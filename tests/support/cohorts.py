"""Small synthetic cohorts, and a short way to analyse them."""

import io
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import tomli_w
from scipy.special import expit

import fedsim
from fedsim import cli
from fedsim.study.loading import merge

ROOT = Path(__file__).parents[2]
REFERENCE = ROOT / "tests" / "reference"
STORED = ROOT / "tests" / "stored"
FEDSIM = str(Path(sys.executable).with_name("fedsim"))
FIVE = ["gformula", "ipw", "ipcw", "onestep", "tmle"]
PHASES = [
    "handshake",
    "local models",
    "shared models",
    "hand-off",
    "estimates",
    "variance",
]
STUDY = {
    "data": {"site": "site", "target": "t"},
    "variables": {
        "treatment": "a",
        "mediators": ["m"],
        "time": "time",
        "event": "event",
        "covariates": ["age", "stage"],
    },
    "followup": {"grid": [1, 2]},
    "federation": {"backend": "local"},
}


def cohort(n=3000, sites=("t", "p", "q"), seed=0, missing=0.1):
    """Confounded treatment, a binary mediator `m`, a later one `m2`, and censoring."""
    rng = np.random.default_rng(seed)
    place = rng.integers(len(sites), size=n)
    z, stage = rng.normal(0.2 * np.sin(place), 1), rng.choice(3, n, p=[0.5, 0.3, 0.2])
    a = 1 * (rng.random(n) < expit(0.3 * z - 0.2 * stage + 0.2))
    m = 1.0 * (rng.random(n) < expit(-0.6 + 1.2 * a + 0.3 * z))
    m2 = 1.0 * (rng.random(n) < expit(-0.6 + 0.6 * a + 0.6 * m))
    fails = rng.geometric(expit(-1.0 - 0.3 * a - 0.7 * m - 0.4 * m2 + 0.3 * z + 0.2 * stage))
    leaves = np.minimum(rng.geometric(expit(-1.5 + 0.3 * m + 0.2 * z)), 3)
    unseen = rng.random(n) < missing * (1.5 - a)
    return pd.DataFrame(
        {
            "site": np.array(sites)[place],
            "age": np.round(60 + 10 * z, 1),
            "stage": np.array(["I", "II", "III"])[stage],
            "a": a,
            "m": np.where(unseen, np.nan, m),
            "m2": np.where(unseen | (rng.random(n) < missing * (0.5 + m)), np.nan, m2),
            "time": np.minimum(fails, leaves),
            "event": 1 * (fails <= leaves),
        }
    )


def analyze(rows, out=None, **sections):
    return fedsim.analyze(rows, study=merge(STUDY, sections), out=out)


def write_study(folder, rows, per_site=False, **sections):
    if per_site:
        files = {site: f"site{i}.csv" for i, site in enumerate(rows.site.unique())}
        for site, name in files.items():
            rows[rows.site == site].drop(columns="site").to_csv(folder / name, index=False)
    else:
        rows.to_csv(folder / "rows.csv", index=False)
    where = {"data": {"files": files} if per_site else {"file": "rows.csv"}}
    (folder / "study.toml").write_text(tomli_w.dumps(merge(merge(STUDY, where), sections)))
    return folder / "study.toml"


def numbers(result):
    """Every pair's estimate and standard error, whatever the order of the sources."""
    pairs = result.pairs()
    return pairs.sort_values(list(pairs.columns[:-4]))[["estimate", "se"]].to_numpy()


def effect(result, estimator="tmle", name="nie1"):
    return result.document["estimators"][estimator]["effects"][name]


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def serious(found, *words):
    """The warnings of a result or a check that can change the answer, and have some words."""
    count = found.serious if hasattr(found, "serious") else found.document["serious_warnings"]
    return [text for text in found.warnings[:count] if all(word in text for word in words)]


def command(*arguments, **options):
    return subprocess.run(
        [FEDSIM, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options
    )


def command_in_process(*arguments):
    """The same without a second of imports, for a command that starts no Ray."""
    out, errors, status = io.StringIO(), io.StringIO(), 0
    with (
        patch("sys.argv", ["fedsim", *map(str, arguments)]),
        redirect_stdout(out),
        redirect_stderr(errors),
    ):
        try:
            cli.main()
        except SystemExit as end:
            status = end.code
    return subprocess.CompletedProcess(arguments, status, out.getvalue(), errors.getvalue())


SEEDS = [0, pytest.param(1, marks=pytest.mark.slow)]
"""For a test that is repeated on other rows: the second draw is left to CI."""
