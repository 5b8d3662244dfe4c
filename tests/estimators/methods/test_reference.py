"""The textbook preset against values from an independent pooled implementation."""

import json
from functools import cache

import numpy as np
import pytest

import fedsim
from experiments.scenarios.paper import Paper

from tests.support.cohorts import FIVE, REFERENCE, effect

EXPECTED = json.loads((REFERENCE / "expected.json").read_text())


@cache
def result_on(backend):
    return fedsim.analyze(REFERENCE / "study.toml", federation={"backend": backend})


@pytest.mark.parametrize("estimator", FIVE)
def test_matches_the_reference(estimator):
    found, expected = (
        result_on("local").document["estimators"][estimator],
        EXPECTED["estimators"][estimator],
    )
    for name, theta in expected["theta"].items():
        np.testing.assert_allclose(found["theta"][name], theta, atol=1e-6, rtol=0)
    for name, wanted in expected["effects"].items():
        for key in wanted.keys() & {"estimate", "se", "pairs_se"}:
            np.testing.assert_allclose(found["effects"][name][key], wanted[key], atol=1e-6, rtol=0)
        for key in wanted.keys() & {"bootstrap_se", "bootstrap_pairs_se"}:
            sandwich = found["effects"][name][key.removeprefix("bootstrap_")]
            np.testing.assert_allclose(sandwich, wanted[key], rtol=0.08)
        for component, values in wanted.get("heterogeneity", {}).items():
            plugin = found["effects"][name]["heterogeneity"][component]["plugin"]
            assert plugin == pytest.approx(values["plugin"], rel=1e-3)


def test_tmle_solves_its_influence_equation():
    assert (
        result_on("local").document["diagnostics"]["targeting"][0]["largest_mean_influence"] < 1e-8
    )


@pytest.mark.slow
def test_bootstrap_agrees_with_the_sandwich():
    """400 draws estimate a standard error to 3.5%, so 10% is nearly three of those."""
    analysis = {
        "bootstrap": 400,
        "estimators": ["gformula", "ipw"],
        "effects": ["nie1"],
        "curves": False,
    }
    result = fedsim.analyze(
        REFERENCE / "study.toml",
        analysis=analysis,
        federation={"backend": "local"},
        privacy={"secure": False},
    )
    for estimator in analysis["estimators"]:
        found = effect(result, estimator)
        assert found["bootstrap"]["draws"] == 400
        assert found["bootstrap"]["se"] == pytest.approx(found["se"], rel=0.1)


def test_the_papers_truth_matches_the_reference():
    truth = Paper().truth()
    for key, thetas in json.loads((REFERENCE / "paper_truth.json").read_text()).items():
        for name, theta in thetas.items() if key.startswith("horizon") else ():
            np.testing.assert_allclose(truth[name][..., int(key[-1])], theta, atol=1e-8)
