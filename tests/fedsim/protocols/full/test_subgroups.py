"""Effects within subgroups of the target, and what sites withhold of them."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import fedsim
from estimators.cohort import Cohort
from estimators.estimand.subgroup import Subgroup
from estimators.methods.specification import Specification
from fedsim.intake.setup import Setup
from fedsim.protocols.handshake.steps.subgroups import releasable

from tests.support.cohorts import FIVE, analyze, cohort, effect, numbers, warned
from tests.support.courses import SMALL, analyze_course, drawn
from tests.support.hidden import SATURATED

BY_STAGE = {"subgroups": ["stage"], "effects": ["nie1", "total"]}
SOURCES = tuple("tpqr")


def table(result):
    return result.subgroups().set_index(["level", "estimator", "effect"])


@pytest.mark.parametrize("pooling", ["none", "both"])
def test_with_saturated_models_it_is_the_analysis_whose_target_is_the_subgroup(pooling):
    rows = cohort(9000)
    analysis = {"preset": "textbook", "estimators": FIVE, "pooling": pooling, "curves": False}
    sections = {"variables": {"covariates": ["stage"]}, "learners": SATURATED}
    found = table(analyze(rows, analysis=analysis | BY_STAGE, **sections))
    for level in ("I", "III"):
        own = rows[rows.stage == level]
        sections["variables"]["covariates"] = []
        expected = analyze(own, analysis=analysis | {"effects": ["nie1", "total"]}, **sections)
        expected = expected.tidy().set_index(["estimator", "effect"])[["estimate", "se"]]
        np.testing.assert_allclose(
            found.loc[level].loc[expected.index, ["estimate", "se"]], expected, atol=1e-7
        )


@pytest.mark.parametrize(
    "analysis",
    [
        {"estimators": FIVE},
        {"preset": "textbook"},
        {"pooling": "outcome"},
        {"folds": 2, "repeats": 2, "scale": "risk"},
        {"borrow": True, "estimators": FIVE},
    ],
    ids=str,
)
def test_it_is_near_that_analysis_and_leaves_the_whole_and_the_rounds_as_they_are(data, analysis):
    analysis = analysis | {"effects": ["nie1", "total"]}
    result, without = (analyze(data, analysis=analysis | x) for x in (BY_STAGE, {}))
    np.testing.assert_allclose(numbers(result), numbers(without), atol=1e-9)
    rounds = [x.document["communication"]["rounds"] for x in (result, without)]
    assert rounds[0] <= rounds[1] + ("pooling" in analysis)
    own = data[(data.site != "t") | (data.stage == "I")]
    expected = analyze(own, analysis=analysis).tidy().set_index(["estimator", "effect"])
    found = table(result).loc["I"].loc[expected.index]
    assert (abs(found.estimate - expected.estimate) < 0.6 * expected.se).all()
    np.testing.assert_allclose(found.se, expected.se, rtol=0.2)


def test_the_test_of_two_levels_agrees_with_their_intervals(data):
    data["stage"] = data.stage.where(data.stage == "I", "later")
    first, second = (
        row
        for _, row in table(analyze(data, analysis=BY_STAGE))
        .xs(("tmle", "nie1"), level=(1, 2))
        .iterrows()
    )
    deviation = np.hypot(first.upper - first.lower, second.upper - second.lower) / (
        2 * stats.norm.ppf(0.975)
    )
    assert first.p_difference == pytest.approx(
        2 * stats.norm.sf(abs(first.estimate - second.estimate) / deviation)
    )


@pytest.mark.parametrize("name", ["competing", "visits"])
def test_the_levels_of_a_course_average_to_the_whole_whatever_the_order_and_the_faults(
    name, tmp_path
):
    tables = {site: x.assign(high=1 * (x.x2 > 0)) for site, x in drawn(SMALL[name]).items()}
    tables["site1"].loc[::9, "x0"] = np.nan
    sections = {
        "variables": {"covariates": ["x0", "x1", "high"]},
        "analysis": {"subgroups": ["HIGH"], "imputations": 2},
    }
    result = analyze_course(SMALL[name], tables, tmp_path, **sections)
    share = tables["target"].high.mean()
    for event in (result, fedsim.Result.load(tmp_path).competing()):
        low, high = table(event).xs(("tmle", "total"), level=(1, 2)).estimate
        whole = effect(event, name="total")
        assert (1 - share) * low + share * high == pytest.approx(
            whole["estimate"], abs=0.15 * whole["se"]
        )
    shuffled = {site: x.sample(frac=1, random_state=0) for site, x in reversed(tables.items())}
    other = analyze_course(
        SMALL[name], shuffled, privacy={"secure": False}, network={"drop_rate": 0.2}, **sections
    )
    np.testing.assert_allclose(*(table(x)[["estimate", "se"]] for x in (other, result)), atol=1e-9)


def with_few(rows, site, arm=1, count=2):
    """Few of a site's patients in one arm have stage III."""
    own = rows.index[(rows.site == site) & (rows.a == arm) & (rows.stage == "III") & rows.m.notna()]
    return rows.drop(own[count:])


@pytest.mark.parametrize("secure", [True, False])
@pytest.mark.parametrize("preset", ["auto", "textbook"])
def test_a_source_withholds_a_thin_level_and_the_one_that_would_give_it_away(preset, secure):
    rows = with_few(cohort(4000, SOURCES), "q")
    sections = {
        "analysis": BY_STAGE | {"preset": preset, "estimators": FIVE},
        "privacy": {"secure": secure},
    }
    result = analyze(rows, **sections)
    (entry,) = result.document["subgroups"]
    assert {x["level"]: x["withheld_by"] for x in entry["levels"]} == {
        "I": [],
        "II": ["q"],
        "III": ["q"],
    }
    assert warned(result, "stage=III rests on the other sources: at q")
    found, expected = (
        table(result).loc["III"],
        table(analyze(rows[rows.site != "q"], **sections)).loc["III"],
    )
    assert (abs(found.estimate - expected.estimate) < 0.2 * expected.se).all()
    np.testing.assert_allclose(found.se, expected.se, rtol=0.1)


def test_a_pool_goes_on_without_a_site_only_if_its_weights_are_normalised():
    rows = with_few(cohort(4000, SOURCES), "q")
    found = {
        preset: analyze(rows, analysis=BY_STAGE | {"preset": preset, "pooling": "both"})
        for preset in ("auto", "textbook")
    }
    assert set(found["auto"].subgroups().level) == {"I", "II", "III"}
    assert set(found["textbook"].subgroups().level) == {"I"}
    assert warned(found["textbook"], "stage=III has no estimate: at q")
    assert "has no test" in found["textbook"].summary()


def test_a_level_that_the_target_lacks_has_no_estimate(data):
    result = analyze(data[(data.site != "t") | (data.stage != "III")], analysis=BY_STAGE)
    assert set(result.subgroups().level) == {"I", "II"}
    assert warned(result, "stage=III has no estimate: in the target")


def test_a_source_that_lacks_the_covariate_serves_no_level(data):
    result = analyze(data.assign(stage=data.stage.where(data.site != "q")), analysis=BY_STAGE)
    assert [x["withheld_by"] for x in result.document["subgroups"][0]["levels"]] == [["q"]] * 3


def test_no_combination_of_released_sums_rests_on_a_few_patients():
    rng, withheld = np.random.default_rng(0), 0
    subgroups = tuple(
        Subgroup(f"v{j}", str(code), j, j + 1, code) for j in range(3) for code in (0, 1)
    )
    setup = Setup(
        (), 0.0, (), (), (), (Specification({}),), {}, 0, False, False, False, 0, subgroups
    )
    blank = Cohort(np.zeros((3, 16)), *np.zeros((5, 16), dtype=int), np.zeros((1, 16), dtype=int))
    for _ in range(40):
        x = 1.0 * (rng.random((3, 16)) < 0.5)
        x[1] = np.where(rng.random(16) < 0.8, x[0], x[1])
        released = releasable([replace(blank, x=x)], setup, min_cell=3)
        withheld += released[:2].all() and not released[2:4].any()
        sums = np.array(
            [np.ones(16), *(s.holds(x) for s, r in zip(subgroups, released, strict=True) if r)]
        )
        rank = np.linalg.matrix_rank(sums)
        assert all(
            np.linalg.matrix_rank(np.delete(sums, few, 1)) == rank
            for few in combinations(range(16), 2)
        )
    assert 5 < withheld < 40


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"analysis": {"subgroups": ["m"]}}, "'m', which is not a covariate"),
        ({"analysis": {"subgroups": ["age"]}}, "'age', which is continuous"),
        ({"analysis": BY_STAGE, "federation": {"protocol": "oneshot"}}, "support `analysis.subg"),
    ],
)
def test_what_cannot_be_a_subgroup_is_refused(data, sections, message):
    with pytest.raises(fedsim.InputError, match=message):
        analyze(data, **sections)
