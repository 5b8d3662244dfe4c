"""Small seeded analyses under the settings whose numbers may improve, and their stored numbers.

They show a change that nobody meant, as in a constant that no formula fixes. They prove no number
right. After a change that is meant, `scripts/record_snapshots.py` stores them again.
"""

from functools import partial

import numpy as np

from tests.support.cohorts import STORED, analyze, cohort
from tests.support.courses import SMALL, analyze_course
from tests.support.private import analyze_seeded

FILE = STORED / "snapshots.json"
FIGURES = 8
ONE_EFFECT = {"effects": ["nie1"], "curves": False}
TREES = {"trees": 6, "depth": 4}


def curved(rows=4000, sites=("t", "p", "q")):
    """With a marker, steps and curves to be found, and blanks at every site."""
    table = cohort(rows, sites, seed=7)
    rng = np.random.default_rng(7)
    table["marker"] = np.exp(0.5 * table.m + 0.3 * (table.age > 63) + rng.normal(0, 0.5, rows))
    table["weight"] = 70 + 0.4 * table.age + rng.normal(0, 8, rows)
    spared = rng.random(rows) < 0.5 * (abs(table.age - 58) < 5) + 0.3 * (table.marker > 2)
    table["event"] *= ~spared
    table["grade"] = table.stage.mask(rng.random(rows) < 0.1)
    table["height"] = table.weight.mask(rng.random(rows) < 0.1)
    return table


def _plain(rows=4000, sites=("t", "p", "q"), **sections):
    return lambda: analyze(curved(rows, sites), **sections)


def _private(epsilon, **variables):
    domains = {
        "bounds": {"marker": [0, 12], "height": [40, 140]},
        "levels": {"grade": ["I", "II", "III"]},
    }
    return lambda: analyze_seeded(
        curved(6000), epsilon, variables=variables, privacy=domains, followup={"grid": [1, 2, 3]}
    )


CASES = {
    "default": _plain(analysis={"effects": ["nie1", "total"]}),
    "parametric": _plain(1500, analysis=ONE_EFFECT | {"estimators": ["gformula", "ipw", "ipcw"]}),
    "marker": _plain(variables={"mediators": ["marker"]}, analysis=ONE_EFFECT),
    "blanks and subgroups": _plain(
        1800,
        variables={"covariates": ["height", "grade"]},
        analysis=ONE_EFFECT | {"subgroups": ["grade"]},
    ),
    "pooled": _plain(
        variables={"mediators": ["marker"]}, analysis=ONE_EFFECT | {"pooling": "both"}
    ),
    "borrowing": _plain(1500, analysis=ONE_EFFECT | {"borrow": True}),
    "many sites": _plain(4000, ("t", *"abcdefgh"), analysis=ONE_EFFECT),
    "small sites": _plain(600, ("t", *"abcdef"), analysis=ONE_EFFECT),
    "splits": _plain(1500, analysis=ONE_EFFECT | {"folds": 2, "repeats": 2}),
    "one shot": _plain(12_000, federation={"protocol": "oneshot"}, analysis={"effects": ["nie1"]}),
    "forests": _plain(
        1500,
        analysis=ONE_EFFECT | {"folds": 2},
        learners={
            "hazard": {"kind": "forest"} | TREES,
            "nested": {"kind": "honest_forest"} | TREES,
            "treatment": {"kind": "stack", "candidates": ["ridge", "splines"]},
        },
    ),
    "private": _private(3),
    "private, with a marker and blanks": _private(
        6, mediators=["m", "marker"], covariates=["age", "height", "grade"]
    ),
    **{
        name: partial(analyze_course, SMALL[name], analysis={"effects": ["nie1"], "curves": True})
        for name in SMALL
    },
}


def numbers_in(value):
    """Every number of a document, in the order of its keys."""
    if isinstance(value, dict):
        return [number for key in sorted(value) for number in numbers_in(value[key])]
    if isinstance(value, list):
        return [number for each in value for number in numbers_in(each)]
    return [float(f"{value:.{FIGURES}g}")] if isinstance(value, float) else []


def snapshot(name):
    document = CASES[name]().document
    return numbers_in(
        [document["estimators"], document["subgroups"], document.get("competing", {})]
    )
