"""The private estimator, with its noise at zero and nothing clipped, against plain code."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

from estimators.private import plan
from estimators.private.sample import Sample
from estimators.private.terms import CovariateTerms
from fedsim.privacy.differential import gate

from tests.support.cohorts import cohort, effect
from tests.support.private import analyze_seeded
from tests.support.private_one_step import PlainModels, influence, second_order_bias

SOURCES = ("p", "q")
PAIRS = list(product(SOURCES, repeat=2))
THETAS = {"a1_m1": (1, 1), "a1_m0": (1, 0), "a0_m0": (0, 0)}
EFFECTS = {"nie1": ("a1_m1", "a1_m0"), "total": ("a1_m1", "a0_m0")}


@pytest.fixture(scope="module", params=["binary", "continuous"])
def run(request):
    """A result, with the coordinator's plan and each site's patients."""
    data, sections = cohort(4500), {}
    if request.param == "continuous":
        data["m"] = (data.m + np.random.default_rng(0).normal(size=len(data))).clip(-3, 4)
        sections = {"privacy": {"bounds": {"age": [20, 100], "m": [-3, 4]}}}
    planners, honest = [], plan.Planner.__init__

    def watch(self, *arguments):
        planners.append(self)
        honest(self, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gate, "add_noise", lambda total, *_: total)
        patch.setattr(plan, "_MARGIN", 4.0)
        patch.setattr(plan.Planner, "__init__", watch)
        if sections:
            patch.setattr("tests.support.private.PUBLIC", {"levels": {"stage": ["I", "II", "III"]}})
        result = analyze_seeded(data, 1e9, analysis={"weights": {"p": 1, "q": 3}}, **sections)
    (planner,) = planners
    basis = planner._fitted.population.basis
    patients = {site: sample_of(rows, basis) for site, rows in data.groupby("site")}
    by_pair = planner.nested.reshape(len(THETAS), len(PAIRS), -1)
    nested = {
        theta: dict(zip(PAIRS, b, strict=True)) for theta, b in zip(THETAS, by_pair, strict=True)
    }
    return SimpleNamespace(
        result=result,
        planner=planner,
        fitted=planner._fitted,
        target=patients.pop("t"),
        patients=patients,
        nested=nested,
    )


def sample_of(rows, basis):
    rows = rows if (rows.site == "t").all() else rows.dropna(subset="m")
    x = np.array([rows.age.clip(20, 100), rows.stage.map({"I": 0, "II": 1, "III": 2})], float)
    event = ((rows.event == 1) & (rows.time <= 2)).to_numpy()
    arm, mediators = rows.a.to_numpy(), rows.m.to_numpy()[None]
    return Sample(basis, CovariateTerms(basis, x), arm, mediators, rows.time.to_numpy(), event)


def terms_of(run, theta, pair):
    """Every patient's term, the target's first; and the constant that they are added to."""
    b = run.nested[theta][pair]
    centre = b @ run.planner.target_mean
    of_target = (b @ run.target.fine - centre) / len(run.target.arm)
    of_sources = influence(run.fitted, run.patients, b, *pair, *THETAS[theta])
    return np.concatenate([of_target, *of_sources.values()]), centre


def biases_of(run, theta, pair):
    """For each of the coordinator's draws. Every source has the same relative miscounts."""
    rng = np.random.default_rng([run.fitted.population.seed, 2])
    for true in run.planner._draws:
        errors = rng.standard_normal(2) * run.fitted.count_noise
        miscounts = {site: np.exp(errors / run.fitted.arm_rows[site]) for site in SOURCES}
        b = run.nested[theta][pair]
        yield second_order_bias(run.fitted, true, miscounts, b, *pair, *THETAS[theta])


def test_the_estimates_are_the_one_step_formulas(run):
    found = run.result.document["estimators"]["onestep"]["theta"]
    for theta in THETAS:
        expected = [
            terms.sum() + centre for terms, centre in (terms_of(run, theta, x) for x in PAIRS)
        ]
        np.testing.assert_allclose(np.ravel(found[theta]), expected, atol=1e-9, rtol=0)


def test_the_covariance_is_that_of_the_terms_plus_that_of_the_second_order_bias(run):
    terms = {x: np.array([terms_of(run, x, pair)[0] for pair in PAIRS]) for x in THETAS}
    biases = {x: np.array([list(biases_of(run, x, pair)) for pair in PAIRS]) for x in THETAS}
    shares = np.outer([0.25, 0.75], [0.25, 0.75]).ravel()
    for name, (plus, minus) in EFFECTS.items():
        first, second = terms[plus] - terms[minus], biases[plus] - biases[minus]
        second_order = second @ second.T / second.shape[1]
        found = run.result.covariance("onestep", name) - first @ first.T
        np.testing.assert_allclose(found, second_order, atol=0.01 * second_order.max(), rtol=0)
        variance = shares @ (first @ first.T + second_order) @ shares
        assert effect(run.result, "onestep", name)["se"] == pytest.approx(variance**0.5, rel=1e-5)


def test_b_is_the_mean_of_survival_over_the_mediator_sources_law(run):
    """Among the synthetic patients, weighted as the target. It is a regression on their draws."""
    fitted, population = run.fitted, run.fitted.population
    as_target = np.exp(fitted.tilts.means[0] @ population.coarse)
    for (theta, (arm, mediator_arm)), (k, p) in product(THETAS.items(), PAIRS):
        own = {"0": fitted.coefficients(p)["0"]}
        arms = np.full(len(as_target), mediator_arm)
        drawn = [
            population.patients(fitted.forms, own, arms, mirrored) for mirrored in (False, True)
        ]
        survival = np.mean([PlainModels(fitted, each).survival(k, arm) for each in drawn], axis=0)
        b = run.nested[theta][k, p]
        assert np.mean(b @ drawn[0].fine) == pytest.approx(survival.mean(), abs=1e-9)
        expected = np.average(survival, weights=as_target)
        assert b @ run.planner.target_mean == pytest.approx(expected, abs=1e-3)
