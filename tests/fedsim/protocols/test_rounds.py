"""Rounds, and their budget."""

import re

import numpy as np
import pytest

from fedsim import InputError
from fedsim.study.loading import merge

from tests.support.cohorts import FIVE, analyze, cohort, numbers, warned

TEXTBOOK = {"preset": "textbook", "estimators": FIVE}


@pytest.mark.slow
def test_rounds_do_not_grow_with_sites_nor_bytes_with_rows():
    def communication(n, sites):
        names = ["t", *(f"s{i}" for i in range(sites))]
        return analyze(cohort(n, names), analysis=TEXTBOOK | {"effects": ["nie1"]}).document[
            "communication"
        ]

    small, large, many = communication(4000, 2), communication(40_000, 2), communication(20_000, 14)
    assert max(small["rounds"], large["rounds"], many["rounds"]) <= 20
    assert large["bytes"] < 1.25 * small["bytes"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"analysis": TEXTBOOK},
        {"analysis": {"estimators": ["gformula"]}},
        {"analysis": {"pooling": "both", "estimators": FIVE}},
        {"analysis": {"pooling": "mediator", "borrow": True}},
        {"analysis": TEXTBOOK | {"pooling": "outcome"}, "variables": {"later_mediators": ["m2"]}},
        {"federation": {"optimizer": "fedavg", "max_iterations": 30}},
        {"federation": {"protocol": "oneshot"}},
    ],
)
def test_the_smallest_budget_named_works_and_no_budget_is_exceeded(sections):
    data = cohort(1200)
    sections = merge(sections, {"analysis": {"effects": ["nie1"], "curves": False}})

    def within(budget):
        return analyze(data, **merge(sections, {"federation": {"max_rounds": budget}}))

    with pytest.raises(InputError, match="smallest budget") as refusal:
        within(1)
    least = int(re.search(r"analysis is (\d+)", str(refusal.value))[1])
    with pytest.raises(InputError, match=f"analysis is {least}"):
        within(least - 1)
    assert within(least).document["communication"]["rounds"] == least
    assert within(least + 3).document["communication"]["rounds"] <= least + 3
    np.testing.assert_array_equal(numbers(within(200)), numbers(analyze(data, **sections)))


def test_a_tight_budget_reports_what_stayed_unconverged(data):
    assert warned(analyze(data, federation={"max_rounds": 8}), "membership (U)", "did not converge")
