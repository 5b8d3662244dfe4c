"""The federated bootstrap."""

from itertools import count

import numpy as np
import pandas as pd
import pytest

from fedsim import InputError
from fedsim.protocols.full import protocol

from tests.support.cohorts import analyze, cohort, effect, numbers, serious, warned


def test_too_few_bootstrap_draws_are_refused(data):
    with pytest.raises(InputError, match="at least 500"):
        analyze(data, analysis={"bootstrap": 200, "level": 0.99})


@pytest.mark.parametrize("pooling", ["none", "both"])
def test_bootstrap_draws_that_a_thin_site_cannot_give_are_handled(pooling):
    data = cohort(1500, missing=0)
    size = 6 if pooling == "both" else 7
    thin = (
        cohort(600, ["r"], 1, missing=0)
        .groupby(["a"] if pooling == "both" else ["a", "m"])
        .head(size)
    )
    analysis = {"pooling": pooling, "bootstrap": 60, "level": 0.5, "estimators": ["gformula"]}
    result = analyze(pd.concat([data, thin]), variables={"covariates": []}, analysis=analysis)
    draws = effect(result, "gformula")["bootstrap"]["draws"]
    assert draws == 60 if pooling == "both" else warned(result, f"{60 - draws} of 60", "Site r")


ONE_EFFECT = {"estimators": ["gformula"], "effects": ["nie1"], "curves": False, "level": 0.5}


def test_a_pool_of_small_sites_does_without_a_member_that_a_draw_leaves_thin():
    sites = [f"s{number}" for number in range(3)]
    small = cohort(900, sites, 1, missing=0).groupby(["site", "a"]).head(6)
    rows = pd.concat([cohort(900, missing=0), small, cohort(60, ["r"], 2, missing=0)])
    result = analyze(rows, variables={"covariates": []}, analysis=ONE_EFFECT | {"bootstrap": 10})
    assert set(sites) < set(result.document["pools"]["small sources"])
    assert effect(result, "gformula")["bootstrap"]["draws"] >= 8


@pytest.mark.parametrize("failing", [2, 3])
def test_failed_draws_never_cost_the_ordinary_estimates(monkeypatch, failing):
    rows = cohort(900)
    honest, calls = protocol._full_draw, count()

    def draw(*needs):
        if next(calls) < failing:
            raise InputError("No site can serve:\n- p: the whole cause")
        return honest(*needs)

    monkeypatch.setattr(protocol, "_full_draw", draw)
    result = analyze(rows, analysis=ONE_EFFECT | {"bootstrap": 10})
    np.testing.assert_array_equal(numbers(result), numbers(analyze(rows, analysis=ONE_EFFECT)))
    assert warned(result, f"{failing} of 10", "No site can serve: - p: the whole cause")
    assert ("bootstrap" in effect(result, "gformula")) == (failing == 2)
    assert bool(serious(result, "too few remain")) == (failing == 3)
