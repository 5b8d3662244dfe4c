"""The sweep's law: four unit intervals with logistic hazards, the same at every site."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

INTERVALS = 4
_TRUTH_ROWS = 12_000
TRUTH_ERROR = 0.002
"""About the Monte Carlo error of an effect's truth, at that many rows."""

THETAS = {  # the treatment, then the arm of each mediator
    "a1_m1": (1, 1, 1),
    "a1_m0": (1, 0, 0),
    "a0_m1": (0, 1, 1),
    "a0_m0": (0, 0, 0),
    "a1_m01": (1, 0, 1),
    "a0_m10": (0, 1, 0),
}
EFFECTS = {
    "nie1": ("a1_m1", "a1_m0"),
    "nie0": ("a0_m1", "a0_m0"),
    "nde1": ("a1_m1", "a0_m1"),
    "nde0": ("a1_m0", "a0_m0"),
    "total": ("a1_m1", "a0_m0"),
    "nie1_first": ("a1_m1", "a1_m01"),
    "nie1_second": ("a1_m01", "a1_m0"),
    "nie0_first": ("a0_m10", "a0_m0"),
    "nie0_second": ("a0_m1", "a0_m10"),
}


class Measurement(NamedTuple):
    time: int
    mediator: str
    confounder: str | None = None


COURSES = {
    "plain": [Measurement(0, "m1")],
    "landmark": [Measurement(1, "m1")],
    "early": [Measurement(1, "m1")],
    "later": [Measurement(0, "m1"), Measurement(0, "m2")],
    "later_early": [Measurement(1, "m1"), Measurement(1, "m2")],
    "visits": [Measurement(1, "m1"), Measurement(2, "m2")],
    "visits_z": [Measurement(1, "m1", "z1"), Measurement(2, "m2", "z2")],
    "visits0_z": [Measurement(0, "m1", "z1"), Measurement(2, "m2")],
}


def _mediator(kind, name, eta, rng):
    """Its columns, and the score through which it acts."""
    uniform = rng.random(len(eta))
    binary = 1.0 * (uniform < expit(eta))
    value = 0.5 + 0.35 * eta + 0.6 * rng.normal(size=len(eta))
    if kind == "binary":
        return {name: binary}, binary
    if kind == "continuous":
        return {name: value}, 0.7 * value
    if kind == "multiple":
        return {name: binary, f"{name}b": value}, 0.6 * binary + 0.4 * value
    level = 1 * (uniform < expit(eta + 0.8)) + (uniform < expit(eta - 0.8))
    return {name: np.array(["low", "mid", "high"], object)[level]}, level / 2


def _walk(options, x, arm, mediator_arms, rng):
    """Each column with the time at which it is measured, and the two hazards by interval."""
    columns, of_event, of_competing = {}, [], []
    score = z = 0.0
    for time in range(INTERVALS):
        for measured, drawn in zip(COURSES[options["course"]], mediator_arms, strict=False):
            if measured.time != time:
                continue
            if measured.confounder:
                z = 1.0 * (rng.random(len(x)) < expit(-0.3 + 0.5 * arm + 0.2 * x + 0.3 * score))
                columns[measured.confounder] = (time, z)
            is_first = measured.mediator == "m1"
            kind = options["mediator"]
            kind = kind if is_first or kind == "continuous" else "binary"
            eta = -0.6 + 1.1 * drawn + 0.3 * x + 0.3 * z + 0.3 * score
            values, own_score = _mediator(kind, measured.mediator, eta, rng)
            columns |= {name: (time, each) for name, each in values.items()}
            score = own_score if is_first else 0.5 * score + 0.8 * own_score
        of_event.append(expit(-1.3 - 0.3 * arm + 0.4 * x - 0.9 * score + 0.3 * z))
        of_competing.append(expit(-2.6 + 0.2 * arm + 0.2 * x + 0.4 * score) * options["competing"])
    return columns, np.array(of_event), np.array(of_competing)


def draw_site(options, rows, number, treated_share, rng):
    """A site's table. Its column `x` is the score through which the covariates act."""
    is_odd_one = number == 1
    age = rng.normal(60 + rng.normal(0, 2), 10, rows)
    shares = [0.5, 0.5, 0] if options["covariates"] == "absent" and is_odd_one else [0.4, 0.3, 0.3]
    stage = rng.choice(["I", "II", "III"], rows, p=shares).astype(object)
    sex = rng.choice(["f", "m"], rows).astype(object)
    x = (age - 60) / 10 * (options["covariates"] != "none")
    if options["covariates"] in ("cat", "absent"):
        x = x + 0.6 * (sex == "m") + 0.4 * (stage == "II") - 0.4
    arm = 1 * (rng.random(rows) < (treated_share if options["probability"] else expit(0.2 * x)))
    columns, of_event, of_competing = _walk(options, x, arm, [arm, arm], rng)
    time, event = _follow_up(of_event, of_competing, rng)
    table = pd.DataFrame(
        {"age": age, "sex": sex, "stage": stage, "drug": arm, "time": time, "event": event, "x": x}
    )
    missed = np.zeros(rows, bool)
    by_outcome = 1.5 * (event == 1) * (options["missed"] == "by_outcome")
    chance = expit(-2.2 + 0.3 * arm + 0.2 * x + by_outcome) * bool(options["missed"])
    for name, (measured_at, values) in columns.items():
        missed |= (rng.random(rows) < chance) & (name in ("m1", "m2"))
        table[name] = pd.Series(values).mask(missed | (time <= measured_at))
    if options["holes"]:
        table["age"] = table.age.mask(rng.random(rows) < 0.08)
        table["stage"] = table.stage.mask(rng.random(rows) < 0.08)
    if options["holes"] == "column" and is_odd_one:
        table["stage"] = np.nan
    return table


def _follow_up(of_event, of_competing, rng):
    rows = of_event.shape[1]
    time, event = np.full(rows, float(INTERVALS)), np.zeros(rows, int)
    at_risk = np.ones(rows, bool)
    for interval in range(INTERVALS):
        chances = of_event[interval], of_competing[interval], 0.05 * (interval > 1)
        for code, chance, uniform in zip((1, 2, 0), chances, rng.random((3, rows)), strict=True):
            leaves = at_risk & (uniform < chance)
            time[leaves], event[leaves] = interval + 1, code
            at_risk &= ~leaves
    return time, event


def truth(options, x, competing=False):
    """Each θ and effect at the times 0 to 4, for a target with the covariate scores `x`."""
    x = np.resize(np.asarray(x), len(x) * (_TRUTH_ROWS // len(x) + 1))
    as_risk = options["competing"] or options["scale"] == "risk"
    thetas = {}
    for name, (arm, *mediator_arms) in THETAS.items():
        _, first, second = _walk(options, x, arm, mediator_arms, np.random.default_rng(0))
        if options["course"] == "landmark":
            first[0] = second[0] = 0
        free = np.vstack([np.ones(len(x)), np.cumprod((1 - first) * (1 - second), axis=0)[:-1]])
        leaving = (1 - first) * second if competing else first
        risk = np.append(0, np.cumsum(free * leaving, axis=0).mean(axis=1))
        thetas[name] = risk if as_risk else 1 - risk
    return thetas | {name: thetas[plus] - thetas[minus] for name, (plus, minus) in EFFECTS.items()}
