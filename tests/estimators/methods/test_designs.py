"""Wider targets, sampling weights and each mediator's part, against counting with saturated models.

The standard errors are checked against the counting estimate's derivative in each row's weight.
"""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import fedsim
from fedsim.study.loading import merge

from tests.support.cohorts import FIVE, STUDY, cohort, effect
from tests.support.plain import counting_theta

SATURATED = {"kind": "glm", "interactions": 4}
MODELS = ("hazard", "censoring", "treatment", "missingness", "membership", "nested")
SETTINGS = merge(
    STUDY,
    {
        "variables": {"covariates": ["stage"]},
        "analysis": {"preset": "textbook", "estimators": FIVE, "effects": ["nie1", "total"]},
        "learners": dict.fromkeys(MODELS, SATURATED),
    },
)
EFFECTS = {"nie1": ((1, 1), (0, 1)), "total": ((1, 1), (0, 0))}  # the mediator's arm, and then a


def rows_of(n=6000, sites=("t", "p", "q"), **options):
    rows = cohort(n, sites, **options).drop(columns="age")
    return rows.assign(stage=rows.stage.replace("III", "II"))


def analyze(rows, data, **sections):
    return fedsim.analyze(rows, study=merge(SETTINGS, sections) | {"data": data})


def counted(rows, theta):
    """A function of the distinct rows' counts, with its standard error."""
    weights = rows.get("w", pd.Series(1.0, rows.index))
    by = [name for name in rows if name != "w"]
    sums = rows.assign(count=weights, squares=weights**2).groupby(by, dropna=False)
    cells = {
        name: x.to_numpy() for name, x in sums[["count", "squares"]].sum().reset_index().items()
    }
    steps = 1e-20j * np.eye(len(cells["count"]))
    slopes = (
        np.array([theta(cells | {"count": cells["count"] + step}).imag for step in steps]) / 1e-20
    )
    return theta(cells), np.sqrt(cells["squares"] @ slopes**2)


def difference(k, p, plus, minus, targets, mediators=("m",)):
    def theta(cells, arms):
        groups = [*((p, arm) for arm in arms[:-1]), (k, arms[-1])]
        return counting_theta(cells, groups, 2, mediators, targets)

    return lambda cells: theta(cells, plus) - theta(cells, minus)


def assert_pairs_are_counted(result, rows, targets, chosen):
    pairs = result.pairs().set_index(["effect", "outcome_source", "mediator_source"]).sort_index()
    for name, k, p in chosen:
        expected = counted(rows.drop(columns="m2"), difference(k, p, *EFFECTS[name], targets))
        found = pairs.loc[name, k, p]
        assert list(found.estimator) == FIVE
        np.testing.assert_allclose(found[["estimate", "se"]], [expected] * 5, rtol=0, atol=1e-7)


def test_one_cohort_is_an_ordinary_mediation_analysis():
    rows = rows_of(3000, ("cohort",))
    result = analyze(rows.drop(columns="site"), {})
    assert_pairs_are_counted(result, rows, ["cohort"], product(EFFECTS, ["cohort"], ["cohort"]))


@pytest.mark.parametrize(
    ("data", "targets"),
    [
        ({}, ["t", "p", "q"]),
        ({"target": ["t", "p"], "sources": ["p", "q"]}, ["t", "p"]),
        ({"target": "q", "sources": ["p", "q"]}, ["q"]),
    ],
)
def test_a_target_may_have_several_sites_and_sources_among_them(data, targets):
    rows = rows_of()
    result = analyze(rows, {"site": "site"} | data)
    assert_pairs_are_counted(result, rows, targets, [("nie1", "p", "q"), ("total", "q", "q")])


def test_the_mean_over_all_sites_is_weighted_by_size_and_has_every_covariance():
    rows = rows_of(4000, ("p", "q")).query("site == 'p' or index % 3 > 0")
    result = analyze(rows, {"site": "site"})
    shares = rows.site.value_counts(normalize=True)

    def mean(cells):
        return sum(
            shares[k] * shares[p] * difference(k, p, *EFFECTS["nie1"], ["p", "q"])(cells)
            for k, p in product("pq", repeat=2)
        )

    expected = counted(rows.drop(columns="m2"), mean)
    for estimator in FIVE:
        found = effect(result, estimator)
        np.testing.assert_allclose([found["estimate"], found["se"]], expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("data", [{"target": "t"}, {}])
def test_sampling_weights_enter_every_estimate_and_variance(data):
    rows = rows_of()
    scale = rows.site.map({"t": 300.0, "p": 1.0, "q": 2.0})
    rows["w"] = scale * np.random.default_rng(1).uniform(0.5, 2, len(rows)) * (1 + rows.event)
    result = analyze(rows, {"site": "site"} | data, variables={"sampling_weight": "w"})
    targets = [data["target"]] if data else ["t", "p", "q"]
    assert_pairs_are_counted(result, rows, targets, [("nie1", "p", "q"), ("total", "q", "q")])


@pytest.mark.parametrize(
    "sections",
    [
        {"analysis": {"subgroups": ["stage"]}},
        {"analysis": {"pooling": "both"}},
        {"analysis": {"borrow": True}},
        {
            "analysis": {"estimators": ["gformula", "onestep", "tmle"]},
            "followup": {"landmark": 1, "early_events": "include"},
            "variables": {"competing_value": 2},
        },
    ],
)
def test_integer_weights_give_the_estimate_of_repeated_rows(sections):
    rows = cohort(2400)
    rng = np.random.default_rng(2)
    rows["w"] = rng.integers(1, 4, len(rows))
    if "variables" in sections:
        rows["event"] *= rng.integers(1, 3, len(rows))
    study = merge(STUDY, {"analysis": {"preset": "textbook", "estimators": FIVE}})
    study = merge(study, sections) | {"data": {"site": "site"}}
    weighted = fedsim.analyze(rows, study=study, variables={"sampling_weight": "w"})
    repeated = fedsim.analyze(rows.loc[rows.index.repeat(rows.w)], study=study)
    for table in ("tidy", "subgroups", "curves"):
        found, expected = (getattr(x, table)().estimate for x in (weighted, repeated))
        np.testing.assert_allclose(found.astype(float), expected.astype(float), rtol=0, atol=1e-7)
    assert (weighted.tidy().se > 1.3 * repeated.tidy().se).all()


def test_each_mediators_part_is_that_of_switching_it_after_the_earlier_ones():
    rows = rows_of(16_000, missing=0.03)
    rng = np.random.default_rng(3)
    third = rng.random(len(rows)) < 0.3 + 0.2 * rows.a + 0.15 * rows.event
    rows["m3"] = (1.0 * third).mask(rows.m2.isna())
    rows["stage"] = "I"
    names = ["m", "m2", "m3"]
    result = analyze(
        rows,
        STUDY["data"],
        variables={"mediators": names, "covariates": []},
        analysis={"by_mediator": True, "effects": ["nie1", "nie0"]},
    )
    switched = {  # the second mediator's part
        "nie1": ((0, 1, 1, 1), (0, 0, 1, 1)),
        "nie0": ((1, 1, 0, 0), (1, 0, 0, 0)),
    }
    for name, sides in switched.items():
        expected = counted(rows, difference("p", "q", *sides, ["t"], names))
        for estimator in FIVE:
            parts = result.document["estimators"][estimator]["mediators"]
            (part,) = (x for x in parts if (x["mediator"], x["effect"]) == ("m2", name))
            found = part["pairs"][0][1], part["pairs_se"][0][1]
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)
    sums = result.mediators().groupby(["estimator", "effect"]).estimate.sum()
    whole = result.tidy().set_index(["estimator", "effect"]).estimate
    np.testing.assert_allclose(sums[whole.index], whole, rtol=0, atol=1e-12)
    assert result.covariance().shape == (4, 4)


def test_two_parts_are_the_matching_diagonal_of_the_path_effects():
    rows = rows_of(9000)
    parts = analyze(
        rows, STUDY["data"], variables={"mediators": ["m", "m2"]}, analysis={"by_mediator": True}
    )
    paths = analyze(
        rows,
        STUDY["data"],
        variables={"later_mediators": ["m2"]},
        analysis={"effects": ["nie1_first", "nie1_second"]},
    )
    for estimator in FIVE:
        first, second = parts.document["estimators"][estimator]["mediators"]
        for part, name in ((first, "nie1_first"), (second, "nie1_second")):
            diagonal = np.diagonal(effect(paths, estimator, name)["pairs"], axis1=1, axis2=2)
            np.testing.assert_allclose(part["pairs"], diagonal, rtol=0, atol=1e-7)
