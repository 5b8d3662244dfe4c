"""Competing events, early events and visits against an independent implementation."""

import json

import numpy as np
import pandas as pd
import pytest

import fedsim

from tests.support.cohorts import FIVE, REFERENCE, effect
from tests.support.hidden import SATURATED

EXPECTED = json.loads((REFERENCE / "extensions.json").read_text())


@pytest.mark.parametrize("case", EXPECTED)
def test_saturated_models_give_the_plug_in_and_its_standard_error(case):
    expected, cells = EXPECTED[case], pd.read_csv(REFERENCE / f"{case}.csv")
    rows = cells.loc[cells.index.repeat(cells.pop("count"))]
    visits = [
        {"time": time, "confounders": [f"z{j}"] * (f"z{j}" in rows), "mediators": [f"m{j}"]}
        for j, time in enumerate(expected["visits"], start=1)
    ]
    variables = {"treatment": "treated", "time": "time", "event": "event", "visits": visits}
    variables |= {"competing_value": 2} if expected["outcome"] == "cause1" else {}
    estimators = FIVE if case == "competing" else ["gformula", "onestep", "tmle"]
    study = {
        "data": {"site": "site", "target": "target"},
        "variables": variables | {"covariates": ["l1", "l2"]},
        "followup": {"grid": list(range(1, expected["horizon"] + 1))},
        "analysis": {
            "preset": "textbook",
            "estimators": estimators,
            "effects": ["nie1", "total"],
            "curves": False,
        },
        "learners": SATURATED,
        "federation": {"backend": "local"},
        "privacy": {"min_cell": 1},
    }
    result = fedsim.analyze(rows, study=study)
    for estimator in estimators:
        for name in ("nie1", "total"):
            for key in ("pairs", "pairs_se"):
                found = effect(result, estimator, name)[key]
                np.testing.assert_allclose(
                    found,
                    expected[name][key],
                    atol=1e-6,
                    rtol=0,
                    err_msg=f"{estimator} {name} {key}",
                )
