"""Cross-fitting, predicted variances, imputation and known propensities, against plain code."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import norm

from estimators.learners.glm import Glm
from estimators.learners.stepwise import Stepwise
from fedsim.protocols.at_site.groups import Groups
from fedsim.study import presets
from fedsim.study.loading import merge

from tests.support.cohorts import FIVE, analyze, cohort, effect
from tests.support.cross_fitted import CrossFitted
from tests.support.plain import one_stage_theta

KINDS = ["hazard", "censoring", "treatment", "missingness", "membership"]
PAIRS = list(product("pq", repeat=2))
EFFECTS = {"nie1": ((1, 1), (1, 0)), "nde0": ((1, 0), (0, 0))}  # each θ's two arms

BY_HISTORY = {"missing_mediators": "by_history"}  # `nuisances/test_missed.py` has the weights
UNBLURRED = {"min_cell": 1}


def analysed_with_cohorts(data, monkeypatch, **sections):
    """The result, and a function that lines a part of the sites' cohorts up with the rows.

    Rows are told apart by age.
    """
    cohorts, honest = [], Groups.__init__

    def watch(self, *needs):
        cohorts.append(needs[0])
        honest(self, *needs)

    def by_row(part):
        age = np.concatenate([cohort.x[0] for cohort in cohorts])
        values = np.concatenate([getattr(cohort, part) for cohort in cohorts], axis=-1)
        return values[..., np.argsort(age)][..., data.age.rank().astype(int) - 1]

    watch.__wrapped__ = honest
    monkeypatch.setattr(Groups, "__init__", watch)
    return analyze(data, **merge({"analysis": BY_HISTORY, "privacy": UNBLURRED}, sections)), by_row


@pytest.fixture
def predicting_glms(monkeypatch):
    """Plain GLMs keep the variance that only the default learner has otherwise."""
    monkeypatch.setattr(presets, "Stepwise", (Stepwise, Glm))


def with_distinct_ages(rows, binary, target_older_by=17):
    """By default the target is so far from the sources that truncation binds."""
    data, rng = cohort(rows), np.random.default_rng(0)
    data["age"] += rng.random(len(data)) + target_older_by * (data.site == "t")
    data["m"] += 0 if binary else rng.normal(size=len(data))
    return data


def glms(binary):
    return dict.fromkeys([*KINDS, "mediator" if binary else "nested"], "glm")


def assert_is_the_pooled_answer(result, repeats, with_variance=slice(None)):
    """The mean of some plain analyses, with their spread added to their mean covariance."""
    for name, (plus, minus) in EFFECTS.items():
        found = [
            [(each.estimates(*pair, *plus), each.estimates(*pair, *minus)) for pair in PAIRS]
            for each in repeats
        ]
        for estimator in ("onestep", "tmle"):
            values, influence = (
                np.array(
                    [[a[estimator][part] - b[estimator][part] for a, b in each] for each in found]
                )
                for part in (0, 1)
            )
            covariance = np.mean([each @ each.T for each in influence[with_variance]], axis=0)
            covariance += np.cov(values.T, bias=True) if len(repeats) > 1 else 0
            pairs = np.ravel(effect(result, estimator, name)["pairs"])
            np.testing.assert_allclose(pairs, values.mean(axis=0), atol=1e-7)
            np.testing.assert_allclose(result.covariance(estimator, name), covariance, rtol=1e-5)
    return values


@pytest.mark.parametrize(("binary", "repeats"), [(True, 1), (False, 1), (True, 3)])
def test_autos_one_step_and_tmle_and_the_covariance_of_repeated_splits(
    monkeypatch, binary, repeats
):
    data = with_distinct_ages(4500, binary)
    analysis = {"folds": 3, "repeats": repeats, "effects": list(EFFECTS)}
    result, by_row = analysed_with_cohorts(
        data, monkeypatch, analysis=analysis, learners=glms(binary)
    )
    splits = [CrossFitted(data, fold, binary) for fold in by_row("folds")]
    assert_is_the_pooled_answer(result, splits)
    assert splits[0].truncated > 0


def test_imputations_are_pooled_by_rubins_rule(monkeypatch):
    data = with_distinct_ages(3000, binary=True)
    data["stage"] = data.stage.mask(np.random.default_rng(1).random(len(data)) < 0.4)
    analysis = {"folds": 1, "imputations": 4, "effects": list(EFFECTS)}
    result, by_row = analysed_with_cohorts(
        data, monkeypatch, analysis=analysis, learners=glms(binary=True)
    )
    stages = [np.array(["I", "II", "III"])[([1, 2] @ x[1:]).astype(int)] for x in by_row("imputed")]
    assert all((stage == data.stage)[data.stage.notna()].all() for stage in stages)
    completed = [CrossFitted(data.assign(stage=stage), None, binary=True) for stage in stages]
    values = assert_is_the_pooled_answer(result, completed, with_variance=slice(1))
    mirrored_pairs = values.mean(axis=1).reshape(2, 2).mean(axis=1)
    seed_se = mirrored_pairs.std(ddof=1) / np.sqrt(2)
    assert effect(result, "tmle", "nde0")["seed_se"] == pytest.approx(seed_se, rel=1e-4)


@pytest.mark.parametrize(("binary", "folds"), [(True, 1), (False, 1), (True, 3)])
@pytest.mark.usefixtures("predicting_glms")
def test_the_defaults_predicted_variance_and_its_widening(monkeypatch, binary, folds):
    data = with_distinct_ages(4500, binary, target_older_by=3)
    analysis = {"folds": folds, "effects": list(EFFECTS), "weights": {"p": 1, "q": 3}}
    result, by_row = analysed_with_cohorts(
        data, monkeypatch, analysis=analysis, learners=glms(binary)
    )
    plain = CrossFitted(
        data, by_row("folds")[0] if folds > 1 else None, binary, {"p": 0.25, "q": 0.75}
    )
    shares, z = np.outer([0.25, 0.75], [0.25, 0.75]).ravel(), norm.ppf(0.975)
    for (name, (plus, minus)), estimator in product(EFFECTS.items(), ("onestep", "tmle")):
        found = effect(result, estimator, name)
        shocks = np.array(
            [
                [
                    plain.shocks(*pair, *plus, time) - plain.shocks(*pair, *minus, time)
                    for pair in PAIRS
                ]
                for time in (1, 2)
            ]
        )  # (horizons, pairs, kinds, rows)
        of_pairs, of_means = shocks[-1], np.tensordot(shares, shocks, (0, 1))
        covariance = np.tensordot(of_pairs, of_pairs, ((1, 2), (1, 2)))
        np.testing.assert_allclose(result.covariance(estimator, name), covariance, rtol=1e-5)
        se = np.linalg.norm(of_means, axis=(1, 2))
        np.testing.assert_allclose(found["over_time"]["se"], se, rtol=1e-6)
        theta = result.document["estimators"][estimator]["curves"]["a1_m0"]
        of_theta = [
            sum(map(np.multiply, shares, (plain.shocks(*x, 1, 0, t) for x in PAIRS)))
            for t in (1, 2)
        ]
        np.testing.assert_allclose(theta["se"], np.linalg.norm(of_theta, axis=(1, 2)), rtol=1e-6)

        widening = aroian(found["estimate"], of_means[-1]) if name == "nie1" else 1.0
        half = z * se[-1] * widening
        np.testing.assert_allclose(
            found["ci"], found["estimate"] + np.array([-half, half]), atol=1e-7
        )
        expected_p = 2 * norm.sf(abs(found["estimate"]) / se[-1] / widening)
        assert found["p_value"] == pytest.approx(expected_p, rel=1e-4)
        if name == "nie1":
            by_pair = list(map(aroian, np.ravel(found["pairs"]), of_pairs))
            np.testing.assert_allclose(np.ravel(found["pairs_widening"]), by_pair, rtol=1e-6)
            assert 1.001 < widening < np.sqrt(4 / 3)


def aroian(estimate, shocks):
    """√(1 + VₒVₘ / (θ²V)), held at √(4/3). The last two kinds of error are the outcome's."""
    of_mediator, of_outcome = np.sum(shocks[:2] ** 2), np.sum(shocks[2:] ** 2)
    added = of_outcome * of_mediator / estimate**2 / (of_outcome + of_mediator)
    return np.sqrt(1 + min(added, 1 / 3))


@pytest.mark.usefixtures("predicting_glms")
def test_the_predicted_covariance_between_horizons():
    """Through the restricted mean by trapezoids, which takes in both."""
    data = with_distinct_ages(2400, binary=True)
    off_the_grid = data.assign(time=data.time - 0.25 * data.event)
    result = analyze(
        off_the_grid,
        analysis=BY_HISTORY | {"folds": 1},
        learners=glms(binary=True),
        privacy=UNBLURRED,
    )
    plain = CrossFitted(data, None, binary=True)
    area = sum(
        width * (plain.shocks(*pair, 1, 1, time) - plain.shocks(*pair, 0, 0, time)) / len(PAIRS)
        for pair, (time, width) in product(PAIRS, [(1, 1.0), (2, 0.5)])
    )
    assert effect(result, "tmle", "total")["rmst"]["se"] == pytest.approx(
        np.linalg.norm(area), 1e-6
    )


def test_the_printed_ipcw():
    data = cohort(6000, sites=("t", "p"))
    analysis = {"preset": "textbook", "estimators": ["ipcw"], "ipcw": "printed"}
    found = analyze(data, analysis=analysis).document["estimators"]["ipcw"]["theta"]
    for arm, mediator_arm in product((0, 1), repeat=2):
        expected = one_stage_theta(data, arm, mediator_arm, printed=True)["ipcw"]
        assert found[f"a{arm}_m{mediator_arm}"] == [[pytest.approx(expected, abs=1e-7)]]
        assert abs(expected - one_stage_theta(data, arm, mediator_arm)["ipcw"]) > 1e-5


@pytest.mark.parametrize("sites", ["tp", "tpq"])
def test_a_known_treatment_probability_is_the_one_in_the_weights(sites):
    data = cohort(6000, sites=list(sites))
    analysis = {"preset": "textbook", "estimators": FIVE, "pooling": "both"}
    result = analyze(data, analysis=analysis | {"treatment_probability": 0.3})
    for arm, mediator_arm in ((1, 0), (0, 1)):
        for estimator, expected in one_stage_theta(data, arm, mediator_arm, treated=0.3).items():
            theta = result.document["estimators"][estimator]["theta"][f"a{arm}_m{mediator_arm}"]
            assert theta == [[pytest.approx(expected, abs=1e-7)]]
