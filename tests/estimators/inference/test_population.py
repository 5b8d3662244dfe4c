"""The sources as a sample of sites, against textbook formulas and known populations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from estimators.estimand.layout import Member, Unit
from estimators.inference.estimate import Estimate
from estimators.inference.heterogeneity import decompose, shrink
from estimators.inference.population import SiteSample
from fedsim.results.document.population import beyond_the_sources

from tests.support.cohorts import analyze, cohort, effect


def units(sites, weights=None):
    weights = np.ones(len(sites)) if weights is None else np.array(weights, dtype=float)
    return [
        Unit(str(x), (str(x),), w / weights.sum(), (9, 9))
        for x, w in zip(sites, weights, strict=True)
    ]


def intervals(roles, values, covariance=None):
    covariance = np.zeros((values.size,) * 2) if covariance is None else covariance
    pairs, weights = Estimate(values, covariance), np.outer(*([x.share for x in r] for r in roles))
    mean = pairs.mapped(weights.reshape(1, -1))
    population, new_site = beyond_the_sources(SiteSample(roles), pairs, mean, 0.95)
    return population.ci, new_site.interval


def test_without_noise_they_are_students_intervals():
    own = np.random.default_rng(0).standard_normal(6)
    pool = [Unit("all", tuple("012345"), 1.0, (9, 9))]
    mean, new = intervals([units(range(6)), pool], own[:, None])
    np.testing.assert_allclose(mean, stats.ttest_1samp(own, 0).confidence_interval())
    np.testing.assert_allclose(
        new, stats.t.interval(0.95, 5, own.mean(), own.std(ddof=1) * np.sqrt(7 / 6))
    )


@pytest.mark.parametrize(
    ("outcome", "mediator", "unequal"),
    [
        (range(5), range(5), False),
        (range(8), range(8), True),
        (range(9), range(4), True),
        (range(6), range(4, 12), False),
        (range(5), range(5, 10), True),
    ],
    ids=["square", "unequal", "rectangle", "overlapping", "disjoint"],
)
def test_both_cover_a_known_population(outcome, mediator, unequal):
    rng, covered = np.random.default_rng(1), []
    rows, columns = np.eye(len(outcome)), np.eye(len(mediator))
    noise = 0.3 * np.hstack(
        [np.kron(rows, np.ones((len(columns), 1))), np.kron(np.ones((len(rows), 1)), columns)]
    )
    for _ in range(300):
        first, second = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 13).T
        sizes = np.exp(0.8 * unequal * rng.standard_normal(12))
        roles = [units(sites, sizes[sites]) for sites in (outcome, mediator)]
        values = first[outcome, None] + second[mediator]
        values += (noise @ rng.standard_normal(noise.shape[1])).reshape(values.shape)
        mean, new = intervals(roles, values, noise @ noise.T)
        covered.append([mean[0] < 0 < mean[1], new[0] < first[12] + second[12] < new[1]])
    assert (np.mean(covered, axis=0) > 0.92).all()


def test_the_order_of_sources_and_those_without_weight_change_nothing():
    values, weights = np.random.default_rng(2).standard_normal((6, 6)), np.array([3, 1, 2, 5, 1, 0])
    expected = intervals([units(range(5), weights[:5])] * 2, values[:5, :5])
    order = [4, 5, 0, 2, 1, 3]
    found = intervals([units(order, weights[order]), units(range(6), weights)], values[order])
    np.testing.assert_allclose(found, expected)


def test_a_pool_of_small_sites_counts_once_but_is_known_to_vary_less():
    pool = Unit("small", tuple("abcde"), 0.5, (9, 9), (Member(0.2, (2, 2)),) * 5)
    alone = [replace(unit, share=0.1) for unit in units(range(5))]
    samples = [SiteSample([[*alone, x]] * 2) for x in (replace(pool, members=()), pool)]
    as_one_site, as_pool = (
        x.mean(Estimate(np.zeros((6, 6)), np.eye(36)), 1.0).degrees for x in samples
    )
    weights = np.append(np.full(5, 0.1), 0.5)
    x = np.random.default_rng(4).standard_normal((100_000, 6)) * np.sqrt([1, 1, 1, 1, 1, 0.2])
    variances = (x - (x @ weights)[:, None]) ** 2 @ (weights**2 / (1 - weights))
    assert samples[1].size == 6 and as_one_site < as_pool
    assert as_pool == pytest.approx(2 * variances.mean() ** 2 / variances.var(), rel=0.03)


def test_shrinking_keeps_the_mean_and_lessens_the_error():
    rng, shares, errors = np.random.default_rng(3), [np.arange(1, 7) / 21, np.full(5, 0.2)], []
    for _ in range(50):
        truth = 0.5 * rng.standard_normal((6, 1)) + np.zeros(5)
        pairs = Estimate(truth + rng.standard_normal((6, 5)), np.eye(30))
        shrunken = shrink(pairs.value, shares, decompose(pairs, shares))
        assert shares[0] @ (shrunken - pairs.value) @ shares[1] == pytest.approx(0, abs=1e-12)
        errors.append([np.mean((x - truth) ** 2) for x in (shrunken, pairs.value)])
    assert np.divide(*np.mean(errors, axis=0)) < 0.4


def test_an_analysis_gives_them_or_says_why_not():
    rows = cohort(4000, sites=tuple("tpqr"))
    found = effect(analyze(rows))
    assert found["population"]["df"] == pytest.approx(2)
    assert (
        found["population"]["ci"][0]
        < found["ci"][0]
        < found["ci"][1]
        < found["population"]["ci"][1]
    )
    for sections, reason in (
        ({"data": {"mediator_sources": ["p"]}}, "one role has 1"),
        ({"analysis": {"pooling": "both"}}, "pooling assumes"),
    ):
        table = analyze(rows, **sections).population()
        assert table.lower.isna().all() and table.note.str.contains(reason).all()
