"""Sources whose codes are the other way round, that are far from the rest, or that are copies."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from tests.support.cohorts import analyze, cohort, numbers, serious, warned

SITES = tuple("tpqrs")


@pytest.fixture(scope="module")
def rows():
    return cohort(6000, SITES)


def at(rows, sites, **changes):
    own = rows.site.isin(list(sites))
    return pd.concat([rows[~own], rows[own].assign(**changes)]).sort_index()


def following(warning, site):
    return {"sites": {site: tomllib.loads(warning.split("`")[1])}}


def test_swapped_arms_are_named_and_the_line_mends_them(rows):
    worded = rows.assign(a=rows.a.map({0: "Placebo", 1: "Drug"}))
    swapped = at(worded, "q", a=lambda d: d.a.map({"Drug": "Placebo", "Placebo": "Drug"}))
    variables = {"treated": "Drug"}
    (warning,) = serious(analyze(swapped, variables=variables), "swapped")
    assert warning.startswith("Site q:")
    mended = analyze(swapped, variables=variables, data=following(warning, "q"))
    np.testing.assert_allclose(numbers(mended), numbers(analyze(rows)), atol=1e-9)
    assert not serious(mended)


def test_of_two_sources_both_are_named():
    swapped = at(cohort(), "q", a=lambda d: 1 - d.a)
    assert [text[:7] for text in serious(analyze(swapped), "swapped")] == ["Site p:", "Site q:"]


def test_a_site_where_treatment_does_nothing_is_not_said_to_be_swapped(rows):
    idle = at(rows, "q", a=lambda d: np.random.default_rng(0).permutation(d.a))
    assert not warned(analyze(idle), "swapped")


@pytest.mark.parametrize(
    ("codes", "words"),
    [({1: 2, 2: 1}, "swapped"), ({2: 1}, "no competing"), ({2: 0}, "no competing")],
)
def test_causes_that_are_coded_otherwise(rows, codes, words):
    causes = rows.assign(event=rows.event * (1 + (rows.index % 4 == 0)))
    sections = {"variables": {"competing_value": 2}, "analysis": {"effects": ["nie1"]}}
    odd = at(causes, "r", event=lambda d: d.event.replace(codes))
    assert serious(analyze(odd, **sections), "Site r:", words)


@pytest.mark.parametrize(
    "changes",
    [{"m": lambda d: 1 - d.m * (d.a == 1)}, {"event": lambda d: d.event * (d.index % 8 == 0)}],
    ids=["its mediator", "its events"],
)
def test_a_source_that_is_far_from_the_rest_is_named(changes):
    result = analyze(
        at(cohort(16_000, SITES), "s", **changes), analysis={"effects": ["nie1", "total"]}
    )
    (warning,) = serious(result, "far from the other sources")
    assert re.match(r"Site s:|The pool of (\w, )*s is", warning)


@pytest.mark.parametrize("dropped", [0, 6])
def test_a_copy_of_a_source_is_named_even_if_it_lacks_a_few_rows(rows, dropped):
    copy = rows[rows.site == "p"].assign(site="again").sample(frac=1, random_state=0)[dropped:]
    (warning,) = serious(analyze(pd.concat([rows, copy])), "same patients")
    assert "again" in warning and "p" in warning.split(" seem")[0].replace(",", "").split()


def test_a_target_may_be_a_copy_of_a_source(rows):
    target = rows[rows.site == "p"].assign(site="t")
    assert not serious(analyze(pd.concat([rows[rows.site != "t"], target])))


def test_equal_weights_that_cost_much_are_said_to(rows):
    uneven = rows[(rows.site != "p") | (rows.index % 5 == 0)]
    sizes = uneven[uneven.site != "t"].site.value_counts()
    wider = np.sqrt((1 / sizes).sum() / 16 * sizes.sum()) - 1
    assert warned(analyze(uneven), f"about {wider:.0%} wider", 'analysis.weights = "size"')
    assert not warned(analyze(rows), "wider")
