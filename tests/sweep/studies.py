"""From a case's options to its tables and its study."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.sweep.law import COURSES, draw_site
from tests.sweep.options import DEFAULT, FROM_TIME_ZERO, WITH_VISITS

COVARIATES = ["age", "sex", "stage"]
_PASSED_ON = (
    *("preset", "scale", "history", "pooling", "borrow", "folds", "repeats", "small_sites"),
    *("blanks", "truncate", "ipcw", "curves", "bootstrap", "level", "by_mediator"),
    "missing_mediators",
)
"""Options that are keys of [analysis]."""
_BOOSTING = {"kind": "boosting", "trees": 15}
_LEARNERS = {
    None: {},
    "glm": {"hazard": "glm", "treatment": "glm", "missingness": "glm"}
    | {"censoring": "ridge", "membership": "ridge"},
    "splines": {"hazard": {"kind": "splines", "max_terms": 15}},
    "boosting": {"hazard": _BOOSTING, "missingness": _BOOSTING},
    "stack": {"hazard": {"kind": "stack", "candidates": ["ridge", "glm"]}},
    "sklearn": {"hazard": "sklearn.linear_model:LogisticRegression"},
    "mediator": {"mediator": "ridge"},
    "nested": {"nested": "ridge"},
}
_SMALL_FORESTS = {
    key: {"kind": kind, "trees": 12, "depth": 4}
    for key, kind in (("hazard", "forest"), ("censoring", "forest"), ("nested", "honest_forest"))
}


class Case(NamedTuple):
    """`target` has the rows that the answer is for, with their covariate score `x`."""

    options: dict
    tables: dict
    study: dict
    target: pd.DataFrame


def build(options, seed):
    options, rng = DEFAULT | options, np.random.default_rng(seed)
    names = ["T", *(f"S{number}" for number in range(1, options["sites"]))]
    shares = [0.5, 0.4, 0.6] if options["probability"] == "table" else [0.5]
    treated = {site: shares[number % len(shares)] for number, site in enumerate(names)}
    tables = {
        site: draw_site(options, _size(options["size"], number, rng), number, treated[site], rng)
        for number, site in enumerate(names)
    }
    if options["target"] == "cohort":
        tables = {"S1": tables["S1"]}
    targets = {"two": ["T", "S1"], "all": names, "cohort": ["S1"]}.get(options["target"], ["T"])
    has_follow_up = options["target"] not in ("covariates", "twin")
    if options["sampling"]:
        tables = {site: _sampled(table, rng) for site, table in tables.items()}
    target = pd.concat([tables[site] for site in targets], ignore_index=True)
    target = target.loc[target.index.repeat(target.get("w", 1))]
    if options["course"] == "landmark" and has_follow_up:
        target = target[target.time > 1]
    tables = {site: table.drop(columns="x") for site, table in tables.items()}
    if options["target"] == "twin":
        tables["S0"], treated["S0"] = tables["T"], treated["T"]
    if not has_follow_up:
        tables["T"] = tables["T"].filter([*COVARIATES, "w"])
    is_source = options["target"] in ("source", "all", "cohort")
    sources, last = list(tables)[not is_source :], names[-1]
    data = {
        "source": {"target": "T", "sources": sources},
        "two": {"target": targets, "sources": sources},
        "all": {},
        "cohort": {},
    }.get(options["target"], {"target": "T"})
    if options["roles"] == "no_outcome" and options["course"] in ("plain", "later"):
        tables[last] = tables[last].drop(columns=["time", "event"])
    elif options["roles"] != "all":
        data["outcome_sources"] = [site for site in sources if site != last]
        data["mediator_sources"] = [site for site in sources if site != "S1"]
    variables = _variables(options, tables["S1"])
    study = {
        "data": data,
        "variables": variables,
        "followup": _followup(options),
        "analysis": _analysis(options, {site: treated[site] for site in sources}),
        "learners": (_SMALL_FORESTS if options["preset"] == "forest" else {})
        | _LEARNERS[options["learners"]],
        "federation": _federation(options),
        "privacy": _privacy(options, variables),
        "network": _network(options, last, rng),
    }
    if options["rows"] != "wide":
        tables = _as_kept(tables, study, options["rows"])
    return Case(options, tables["S1"] if options["target"] == "cohort" else tables, study, target)


def _sampled(table, rng):
    """Half of the younger patients without an event are left out."""
    weights = 1 + ((table.event == 0) & (table.x < 0.5))
    return table.assign(w=weights)[rng.random(len(table)) < 1 / weights]


def _as_kept(tables, study, rows):
    """With rows of another kind; and if long, with a later row whose values are not wanted."""
    study["data"]["where"] = {"kind": "wanted"}
    if rows == "long":
        study["data"]["row_time"] = "day"
        study["variables"]["id"] = "id"
        if "age" in study["variables"]["covariates"]:
            study["derive"] = {"age": {"column": "age", "window": [-1, 0]}}
    kept = {}
    for site, table in tables.items():
        table = table.assign(id=table.index, day=0, kind="wanted")
        later = [table.assign(day=0.5, age=0.0)] * (rows == "long")
        kept[site] = pd.concat([table.assign(kind="other", drug=1), table, *later])
    return kept


def _size(size, number, rng):
    sizes = {
        "300": rng.integers(280, 420),
        "2000": 2000 if number < 4 else 300,
        "100": rng.integers(70, 130),
        "tiny": rng.integers(15, 60),
        "mixed": 600 if number < 2 else rng.choice([15, 25, 40, 80, 400]),
    }
    return int(sizes[size])


def _variables(options, table):
    def block(mediator):
        return [name for name in (mediator, f"{mediator}b") if name in table]

    covariates = {"none": [], "num": ["age"]}.get(options["covariates"], COVARIATES)
    variables = {"treatment": "drug", "time": "time", "event": "event", "covariates": covariates}
    if options["course"] in WITH_VISITS:
        variables["visits"] = [
            {"time": time, "mediators": block(mediator), "confounders": [z] if z else []}
            for time, mediator, z in COURSES[options["course"]]
        ]
    else:
        variables |= {"mediators": block("m1"), "later_mediators": block("m2")}
    if options["sampling"]:
        variables["sampling_weight"] = "w"
    if options["competing"]:
        variables |= {"event_value": 1, "competing_value": 2}
    return variables


def _followup(options):
    followup = {"grid": [4] if options["grid"] == "one" else [2, 3, 4]}
    if options["grid"] == "earlier":
        followup["horizon"] = 3
    if options["course"] in ("landmark", "early", "later_early"):
        followup["landmark"] = 1
    if options["course"] in ("early", "later_early"):
        followup["early_events"] = "include"
    return followup


def _analysis(options, treated):
    analysis = {key: options[key] for key in _PASSED_ON if options[key] != DEFAULT[key]}
    if chosen := options["estimators"]:
        weighting = [] if options["course"] in FROM_TIME_ZERO else ["ipw", "ipcw"]
        groups = {"all": ["gformula", *weighting, "onestep", "tmle"], "weighting": weighting}
        analysis["estimators"] = groups.get(chosen, [chosen])
    if effects := options["effects"]:
        analysis["effects"] = ["nie1_second"] if effects == "path" else effects.split("+")
    if options["subgroups"]:
        analysis["subgroups"] = ["sex", "stage"]
    if options["weights"] == "size":
        analysis["weights"] = "size"
    elif options["weights"]:
        analysis["weights"] = {site: 1 + number % 3 for number, site in enumerate(treated)}
        if options["weights"] == "zero":
            analysis["weights"]["S2"] = 0
    if options["probability"]:
        analysis["treatment_probability"] = 0.5 if options["probability"] == "number" else treated
    if options["holes"] and not options["epsilon"]:
        analysis["imputations"] = 2
    return analysis


def _federation(options):
    federation = {"backend": "local"}
    if options["oneshot"]:
        federation["protocol"] = "oneshot"
    if options["optimizer"]:
        federation |= {"optimizer": options["optimizer"], "max_iterations": 15}
    if options["max_rounds"]:  # a tight one starts too low, and is raised as the refusal says
        federation["max_rounds"] = 3 if options["max_rounds"] == "tight" else options["max_rounds"]
    if options["network"] == "lost":
        federation["on_site_loss"] = "continue"
    return federation


def _privacy(options, variables):
    keys = ("secure", "min_cell", "epsilon")
    privacy = {key: options[key] for key in keys if options[key] != DEFAULT[key]}
    if options["epsilon"]:
        levels = {"sex": ["f", "m"], "stage": ["I", "II", "III"]}
        bounds = {"age": [20, 100], "m1b": [-2, 3]}
        if options["mediator"] == "continuous":
            bounds["m1"] = [-2, 3]
        else:
            levels["m1"] = [0, 1]
        used = [*variables["covariates"], *variables["mediators"]]
        privacy["levels"] = {name: each for name, each in levels.items() if name in used}
        privacy["bounds"] = {name: each for name, each in bounds.items() if name in used}
    return privacy


def _network(options, last_site, rng):
    crash = int(rng.integers(1, 5 if options["oneshot"] else 8))
    return {
        None: {},
        "lossy": {"drop_rate": 0.15, "duplicate_rate": 0.2, "latency": 0.1, "straggler_rate": 0.1},
        "crash": {"sites": {"S1": {"crash_round": crash}}},
        "lost": {"sites": {last_site: {"crash_round": crash, "restarts": False}}},
    }[options["network"]]
