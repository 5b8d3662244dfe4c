"""The bound on unmeasured confounding, against laws whose hidden cause is known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import fedsim
from estimators.sensitivity.bound import bias_bound, e_value, robustness_value

from tests.support.cohorts import analyze, cohort, effect
from tests.support.courses import SMALL, analyze_course
from tests.support.hidden import HiddenLaw

TWO_VISITS = [{"time": 0, "mediators": ["m"]}, {"time": 1, "mediators": ["m2"]}]
ROUNDING = 1e-3  # of a law to whole patients


def bias_over_bound(law, size=6000):
    """For each pair, and for the mean at the largest strengths of any outcome source."""
    found = effect(law.analyze(size), "onestep")
    bound, outcome, long = found["sensitivity"], law.outcome_strength(), law.representer()
    pairs = np.array(bound["pairs_scale"]) * np.sqrt(outcome[:, None] * law.weight_strength(long))
    weight = law.weight_strength(long.mean(axis=1, keepdims=True))
    mean = bias_bound(bound["scale"], outcome.max(), weight.max())
    bias = np.array(found["pairs"]) - law.truth()
    return abs(bias) / (pairs + ROUNDING), abs(bias.mean()) / (mean + ROUNDING)


@pytest.mark.parametrize("modifier", [False, True], ids=["confounder", "modifier"])
def test_at_the_true_strength_the_bound_contains_the_truth(modifier):
    rng = np.random.default_rng(0)
    laws = (HiddenLaw.drawn(rng, modifier=modifier) for _ in range(8))
    pairs, means = zip(*map(bias_over_bound, laws), strict=True)
    assert 0.3 < np.max(pairs) <= 1 and max(means) <= 1


def test_it_is_attained_where_the_hidden_cause_moves_survival_as_it_moves_the_weights():
    law = HiddenLaw.drawn(np.random.default_rng(1))
    law = replace(
        law,
        covariate=law.covariate[[0, 1, 1]],
        treated=law.treated[[0, 0]],
        mediator=law.mediator[[0, 0]],
    )
    unseen = (law.representer() - law.without_hidden(law.representer()))[:, :1]
    law.survival = 0.5 + 0.4 * unseen.repeat(2, axis=1) / abs(unseen).max()
    pairs, mean = bias_over_bound(law)
    assert 0.95 < pairs.min() <= pairs.max() <= 1 and 0.95 < mean <= 1


@pytest.mark.parametrize("seed", range(3))
def test_with_early_events_it_contains_the_truth_and_can_be_attained(seed):
    rng = np.random.default_rng(seed)
    law = replace(HiddenLaw.drawn(rng), reaching=rng.uniform(0.5, 0.9, (2, 2, 2)))
    pairs, mean = bias_over_bound(law, 12_000)
    assert pairs.max() <= 1 and mean <= 1
    law = replace(
        law,
        covariate=law.covariate[[0, 1, 1]],
        treated=law.treated[[0, 0]],
        mediator=law.mediator[[0, 0]],
        reaching=law.reaching[[0, 0]],
    )
    unseen = (law.representer() - law.without_hidden(law.representer()))[:, :1]
    law.survival = 0.5 + 0.4 * unseen.repeat(2, axis=1) / abs(unseen).max()
    pairs, mean = bias_over_bound(law, 24_000)
    assert 0.9 < pairs.min() <= pairs.max() <= 1 and 0.9 < mean <= 1


@pytest.mark.parametrize("pooling", ["none", "both"])
def test_early_events_shrink_the_scale_by_the_share_that_passes_the_landmark(pooling):
    rows = cohort(12_000)
    followup = {"landmark": 1, "grid": [2]}
    among_survivors, from_the_start = (
        effect(
            analyze(rows, followup=followup | {"early_events": x}, analysis={"pooling": pooling})
        )
        for x in ("exclude", "include")
    )
    passing = 1 - ((rows.time == 1) & (rows.event == 1))[rows.a == 1].mean()
    ratio = from_the_start["sensitivity"]["scale"] / among_survivors["sensitivity"]["scale"]
    assert ratio == pytest.approx(passing, rel=0.06)
    assert len(from_the_start["sensitivity"]["benchmarks"]) == 2


def test_the_robustness_value_and_the_e_value_solve_their_definitions(data):
    result = analyze(data)
    found = effect(result)
    bound = found["sensitivity"]
    for key, distance in (("", found["estimate"]), ("_limit", found["ci"][0])):
        value = bound[f"robustness_value{key}"]
        row = result.sensitivity((value, value / (1 - value))).query("estimator == 'tmle'").iloc[0]
        assert row.bias == pytest.approx(distance)
    assert row.lower == pytest.approx(0, abs=1e-12)
    risks = [
        1 - np.mean(result.document["estimators"]["tmle"]["theta"][x]) for x in ("a1_m0", "a1_m1")
    ]
    assert bound["e_value"] ** 2 / (2 * bound["e_value"] - 1) == pytest.approx(risks[0] / risks[1])
    assert 1 < bound["e_value_limit"] < bound["e_value"] and not bound["e_value_is_exact"]
    assert (robustness_value(0.0, 0.0), robustness_value(0.1, 0.0), e_value(1.0)) == (0, 1, 1)


def test_benchmarks_are_near_those_of_the_true_law_without_the_covariate():
    rng, size = np.random.default_rng(2), 24_000
    rows = cohort(size, sites=("t", "p"))
    z = rng.standard_normal(size) + 0.4 * (rows.site == "t")
    rows = rows.assign(age=z, a=1 * (rng.random(size) < expit(0.5 * z)), time=1)

    def mediator(arm):
        return expit(-0.5 + 1.2 * arm + 0.9 * z)

    def survival(m):
        return expit(0.2 + 0.8 * m - 0.7 * z)

    rows["m"] = 1 * (rng.random(size) < mediator(rows.a))
    rows["event"] = 1 * (rng.random(size) > survival(rows.m))
    found = (
        analyze(rows, followup={"grid": [1]})
        .benchmarks()
        .set_index(["effect", "kind", "covariate"])
    )

    group = (rows.site == "p") & (rows.a == 1)
    m, own = rows.m[group], survival(rows.m)[group]
    dropped = own.groupby(m).transform("mean")
    outcome = (dropped * (1 - dropped)).mean() / (own * (1 - own)).mean() - 1
    odds, balance = np.exp(0.4 * z[group]), 1 / expit(0.5 * z[group])

    def second_moment(weight, treated, untreated):
        ratio = np.where(m, untreated / treated, (1 - untreated) / (1 - treated))
        return np.mean((weight / weight.mean() * (1 - ratio)) ** 2)

    both = mediator(1)[group], mediator(0)[group]
    whole = second_moment(odds * balance, *both)
    in_target = (mediator(arm)[rows.site == "t"].mean() for arm in (1, 0))
    expected = {
        "confounder": whole / second_moment(odds * balance, *in_target) - 1,
        "modifier": np.expm1(0.4**2),
    }
    for kind, weight in expected.items():
        age = found.loc["nie1", kind, "age"]
        assert age.outcome_strength == pytest.approx(outcome, rel=0.2)
        assert age.weight_strength == pytest.approx(weight, rel=0.35)
        assert found.loc["nie1", kind, "stage"].bias < age.bias / 20


@pytest.mark.parametrize(
    "sections",
    [
        {"analysis": {"pooling": "both"}},
        {"analysis": {"preset": "textbook"}},
        {"analysis": {"preset": "textbook", "pooling": "outcome", "scale": "risk"}},
        {"analysis": {"folds": 2}},
    ],
    ids=str,
)
def test_other_ways_to_fit_give_a_like_scale(data, sections):
    scales = [effect(analyze(data, **x))["sensitivity"]["scale"] for x in (sections, {})]
    assert scales[0] == pytest.approx(scales[1], rel=0.15)


def test_each_competing_event_has_its_own_bound():
    result = analyze_course(SMALL["competing"])
    own, other = (effect(x)["sensitivity"]["scale"] for x in (result, result.competing()))
    assert own != other and own == pytest.approx(other, rel=0.3)


@pytest.mark.parametrize(
    ("sections", "reason"),
    [
        ({"variables": {"mediators": [], "visits": TWO_VISITS}}, "several visits"),
        ({"variables": {"later_mediators": ["m2"]}, "analysis": {"effects": ["nie1"]}}, "later"),
        ({"federation": {"protocol": "oneshot"}}, "full protocol"),
        ({"analysis": {"estimators": ["gformula"]}}, "needs onestep or tmle"),
    ],
)
def test_where_no_bound_is_derived_there_is_none_and_the_reason(data, sections, reason):
    result = analyze(data, **sections)
    table = result.sensitivity()
    assert table.scale.isna().all() and table.note.str.contains(reason).all()
    assert "There is no bound" in result.summary() and result.benchmarks().empty
    with pytest.raises(fedsim.InputError, match=reason):
        result.plot_sensitivity()
