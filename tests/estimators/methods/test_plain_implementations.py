"""Cross-fitting, repeats, the printed IPCW and known propensities, against plain code."""

from itertools import product

import numpy as np
import pytest

from fedsim.mediation.site.groups import Groups

from tests.support.cohorts import FIVE, analyze, cohort, effect
from tests.support.cross_fitted import CrossFitted
from tests.support.plain import one_stage_theta

KINDS = ["hazard", "censoring", "treatment", "missingness", "membership"]
PAIRS = list(product("pq", repeat=2))


def analysed_with_folds(data, monkeypatch, **sections):
    """The result, and each row's fold in each split. A site's rows are told apart by age."""
    cohorts, honest = [], Groups.__init__

    def watch(self, *needs):
        cohorts.append(needs[0])
        honest(self, *needs)

    watch.__wrapped__ = honest
    monkeypatch.setattr(Groups, "__init__", watch)
    result = analyze(data, **sections)
    age, folds = (
        np.concatenate([part(c) for c in cohorts], -1)
        for part in (lambda c: c.x[0], lambda c: c.folds)
    )
    return result, folds[:, np.argsort(age)][:, data.age.rank().astype(int) - 1]


@pytest.mark.parametrize(("binary", "repeats"), [(True, 1), (False, 1), (True, 3)])
def test_autos_one_step_and_tmle_and_the_covariance_of_repeated_splits(
    monkeypatch, binary, repeats
):
    data, rng = cohort(4500), np.random.default_rng(0)
    data["age"] += rng.random(len(data)) + 17 * (data.site == "t")  # so that truncation binds
    data["m"] += 0 if binary else rng.normal(size=len(data))
    learners = dict.fromkeys([*KINDS, "mediator" if binary else "nested"], "glm")
    analysis = {"folds": 3, "repeats": repeats, "effects": ["nie1", "nde0"]}
    result, folds = analysed_with_folds(data, monkeypatch, analysis=analysis, learners=learners)
    splits = [CrossFitted(data, fold, binary) for fold in folds]
    for name, (plus, minus) in {"nie1": ((1, 1), (1, 0)), "nde0": ((1, 0), (0, 0))}.items():
        found = [
            [(s.estimates(*pair, *plus), s.estimates(*pair, *minus)) for pair in PAIRS]
            for s in splits
        ]
        for estimator in ("onestep", "tmle"):
            values, influence = (
                np.array(
                    [[a[estimator][part] - b[estimator][part] for a, b in split] for split in found]
                )
                for part in (0, 1)
            )
            covariance = np.mean([each @ each.T for each in influence], axis=0)
            covariance += np.cov(values.T, bias=True) if repeats > 1 else 0
            pairs = np.ravel(effect(result, estimator, name)["pairs"])
            np.testing.assert_allclose(pairs, values.mean(axis=0), atol=1e-7)
            np.testing.assert_allclose(result.covariance(estimator, name), covariance, rtol=1e-4)
    assert splits[0].truncated > 0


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
