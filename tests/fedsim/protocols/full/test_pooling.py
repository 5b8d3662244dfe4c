"""Pooling and borrowing."""

from itertools import product

import numpy as np
import pytest

from tests.support.cohorts import FIVE, analyze, cohort, effect, numbers
from tests.support.plain import one_stage_theta


def test_one_stage_equals_a_plain_implementation_on_the_pooled_rows():
    data = cohort(6000, sites=("t", "p", "q", "r"))
    result = analyze(data, analysis={"preset": "textbook", "estimators": FIVE, "pooling": "both"})
    assert result.document["pools"] == {"all sources": ["p", "q", "r"]}
    for arm, mediator_arm in product((0, 1), repeat=2):
        for estimator, expected in one_stage_theta(data, arm, mediator_arm).items():
            theta = result.document["estimators"][estimator]["theta"][f"a{arm}_m{mediator_arm}"]
            assert theta == [[pytest.approx(expected, abs=1e-7)]]


@pytest.mark.parametrize("later", [[], ["m2"]])
def test_one_stage_standard_errors_equal_those_of_one_merged_site(later):
    data, analysis = (
        cohort(6000, sites=("t", "p", "q", "r")),
        {"preset": "textbook", "estimators": FIVE},
    )
    variables = {"later_mediators": later}
    pooled = analyze(data, variables=variables, analysis=analysis | {"pooling": "both"})
    merged = analyze(
        data.assign(site=data.site.where(data.site == "t", "p")),
        variables=variables,
        analysis=analysis,
    )
    np.testing.assert_allclose(numbers(pooled), numbers(merged), atol=1e-7)


@pytest.mark.parametrize("preset", ["textbook", "auto"])
def test_with_one_source_pooling_changes_nothing(preset):
    data, analysis = cohort(sites=("t", "p")), {"preset": preset, "estimators": FIVE}
    alone, pooled = (analyze(data, analysis=analysis | {"pooling": p}) for p in ("none", "both"))
    np.testing.assert_array_equal(numbers(pooled), numbers(alone))
    assert effect(alone)["heterogeneity"]["total"]["p_value"] is None


@pytest.mark.parametrize(
    ("pooling", "shape", "kept"), [("outcome", (1, 2), "mediator"), ("mediator", (2, 1), "outcome")]
)
def test_partial_pooling_keeps_the_other_sides_heterogeneity(pooling, shape, kept):
    data = cohort(9000)
    result, apart = (
        analyze(data, analysis={"pooling": p, "estimators": FIVE}) for p in (pooling, "none")
    )
    for estimator in FIVE:
        found = effect(result, estimator)
        assert np.shape(found["pairs"]) == shape
        assert found["heterogeneity"][pooling]["p_value"] is None
        assert 0 < found["heterogeneity"][kept]["p_value"] <= 1
        assert found["estimate"] == pytest.approx(
            effect(apart, estimator)["estimate"], abs=found["se"] / 2
        )
        assert found["se"] == pytest.approx(effect(apart, estimator)["se"], rel=0.1)


def test_borrowing_without_covariates_is_site_by_site(data):
    """Sites keep their own intercepts and effects, so only covariates' coefficients are shared."""
    analysis, variables = {"preset": "textbook", "estimators": FIVE}, {"covariates": []}
    alone, borrowed = (
        analyze(data, variables=variables, analysis=analysis | {"borrow": b}) for b in (False, True)
    )
    np.testing.assert_allclose(numbers(borrowed), numbers(alone), atol=1e-7)


@pytest.mark.slow
def test_the_sandwich_under_borrowing_truncation_and_penalties_agrees_with_the_bootstrap(data):
    """300 draws estimate a standard error to 4%."""
    analysis = {
        "estimators": FIVE[:3],
        "borrow": True,
        "bootstrap": 300,
        "effects": ["total"],
        "curves": False,
    }
    result = analyze(data, analysis=analysis, privacy={"secure": False})
    for estimator in FIVE[:3]:
        found = effect(result, estimator, "total")
        np.testing.assert_allclose(found["bootstrap"]["pairs_se"], found["pairs_se"], rtol=0.15)
