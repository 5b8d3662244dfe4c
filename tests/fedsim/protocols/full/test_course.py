"""Competing events, early events and visits with the rest of the product."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import experiments
import fedsim
from experiments.scenarios.course import Competing, EarlyEvents, Visits

from tests.support.cohorts import FIVE, analyze, cohort, effect, numbers, serious, warned
from tests.support.courses import SMALL, analyze_course, drawn

INCLUDE = {"landmark": 1, "early_events": "include"}
VISIT = {"mediators": [], "visits": [{"time": 1, "mediators": ["m"]}]}


@cache
def plain(name):
    return analyze_course(SMALL[name])


def agree(result, other, standard_errors=1.0, spread=0.3):
    found, expected = (x.tidy().set_index(["estimator", "effect"]) for x in (result, other))
    assert (abs(found.estimate - expected.estimate) < standard_errors * expected.se).all()
    np.testing.assert_allclose(found.se, expected.se, rtol=spread)


@pytest.mark.parametrize("name", SMALL)
def test_masking_faults_and_the_order_of_rows_and_sites_change_no_number(name):
    shuffled = {
        site: rows.sample(frac=1, random_state=1)
        for site, rows in reversed(drawn(SMALL[name]).items())
    }
    other = analyze_course(SMALL[name], shuffled, privacy={"secure": False})
    np.testing.assert_allclose(numbers(other), numbers(plain(name)), atol=1e-9)
    faulty = analyze_course(SMALL[name], network={"drop_rate": 0.2, "duplicate_rate": 0.2})
    assert faulty.document["communication"]["retries"]
    np.testing.assert_array_equal(numbers(faulty), numbers(plain(name)))


@pytest.mark.usefixtures("ray")
@pytest.mark.slow
def test_site_actors_and_region_studies_give_the_same_numbers():
    scenario = SMALL["visits"]
    on_ray = analyze_course(scenario, federation={"backend": "ray"})
    np.testing.assert_allclose(numbers(on_ray), numbers(plain("visits")), atol=1e-12)
    regions = experiments.regions(
        drawn(scenario), study=scenario.study(), federation={"backend": "local"}
    )
    main = regions.table.query("analysis == 'main' and estimator == 'tmle'").set_index("effect")
    assert main.estimate["nie1"] == pytest.approx(effect(on_ray)["estimate"])
    assert main.estimate["competing_nie1"] == pytest.approx(effect(on_ray.competing())["estimate"])
    assert "difference in risk" in regions.summary()


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize(
    "settings",
    [
        {"pooling": "both"},
        {"pooling": "outcome"},
        {"pooling": "mediator"},
        {"borrow": True},
        {"preset": "textbook"},
        {"folds": 2},
        {"history": "last_visit"},
    ],
    ids=str,
)
def test_other_ways_to_fit_agree(name, settings):
    agree(analyze_course(SMALL[name], analysis=settings), plain(name), 1.5, spread=0.4)


@pytest.mark.parametrize(
    "settings", [{}, {"pooling": "both"}, {"borrow": True}, {"preset": "textbook"}], ids=str
)
def test_a_visit_at_the_start_may_be_followed_by_another(settings):
    rows = cohort(missing=0)
    visits = [{"time": 0, "mediators": ["m"]}, {"time": 1, "mediators": ["m2"]}]
    twice = analyze(rows, variables={"mediators": [], "visits": visits}, analysis=settings)
    found, expected = (effect(x, name="total") for x in (twice, analyze(rows, analysis=settings)))
    assert found["estimate"] == pytest.approx(expected["estimate"], abs=0.3 * expected["se"])
    assert found["se"] == pytest.approx(expected["se"], rel=0.15)


@pytest.mark.parametrize(
    "learner",
    [
        "splines",
        pytest.param({"kind": "forest", "trees": 20}, marks=pytest.mark.slow),
        pytest.param({"kind": "boosting", "trees": 15}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_visits_take_any_learner(learner):
    learners = {"hazard": learner, "nested": learner}
    agree(
        analyze_course(SMALL["visits"], learners=learners, analysis={"folds": 2}),
        plain("visits"),
        2,
        0.5,
    )


@pytest.mark.parametrize("name", SMALL)
def test_blank_covariates_and_small_sites_are_handled(name):
    tables = drawn(SMALL[name])
    tables["site1"].loc[::7, "x0"] = np.nan
    tables["site3"] = drawn(SMALL[name], seed=5)["site1"][:36]
    tables["site3"] = tables["site3"].assign(
        event=tables["site3"].event.where(tables["site3"].time < 2, 0)
    )
    tables["site3"]["event"] = 0
    result = analyze_course(SMALL[name], tables, analysis={"weights": "size", "imputations": 2})
    assert "site3" in result.document["pools"].get(
        "small outcome sources", result.document["pools"].get("small sources")
    )
    agree(result, plain(name), 1.5)


def test_a_visit_adds_two_rounds_and_a_site_none():
    def rounds(**parameters):
        phases = analyze_course(Visits(n=4000, **parameters)).document["communication"]["phases"]
        return sum(each["rounds"] for name, each in phases.items() if name != "shared models")

    assert [
        rounds(visits=1, sources=2),
        rounds(visits=2, sources=2),
        rounds(visits=2, sources=4),
    ] == [8, 10, 10]


@pytest.mark.parametrize("pooling, least", [("none", 11), ("both", 16)])
def test_a_budget_is_kept_or_refused_with_the_least_that_works(pooling, least):
    def within(budget):
        return analyze_course(
            SMALL["visits"], analysis={"pooling": pooling}, federation={"max_rounds": budget}
        )

    assert within(least).document["communication"]["rounds"] == least
    with pytest.raises(fedsim.InputError, match=f"smallest budget .* is {least}"):
        within(least - 1)


def test_before_the_first_visit_indirect_effects_are_exactly_zero():
    result = analyze_course(
        SMALL["early events"], analysis={"curves": True, "estimators": ["gformula", "tmle"]}
    )
    for estimator in ("gformula", "tmle"):
        curve = effect(result, estimator)["over_time"]
        assert curve["estimate"][:2] == curve["se"][:2] == [0, 0] and curve["band"][1] == [0, 0]
        assert 0 < curve["ci"][3][1] <= curve["band"][3][1] < 1.2 * curve["ci"][3][1]
        assert effect(result, estimator, "total")["over_time"]["se"][0] > 0
    assert "conservative" in result.document["estimators"]["gformula"]["variance"]


def test_a_landmark_need_not_be_on_the_grid():
    scenario = SMALL["early events"]
    off, on = (
        analyze_course(
            scenario, followup={"grid": grid}, analysis={"curves": True}, privacy={"min_cell": 1}
        )
        for grid in ([1, 3, 4], [1, 2, 3, 4])
    )
    assert off.document["times"] == [1, 3, 4]
    np.testing.assert_allclose(numbers(off), numbers(on), atol=1e-12)
    np.testing.assert_allclose(off.curves().estimate, on.curves().query("time != 2").estimate)


def test_one_visit_is_a_landmark_and_a_visit_at_zero_is_the_simplest_chain():
    rows = cohort()
    np.testing.assert_array_equal(
        numbers(analyze(rows, variables=VISIT)), numbers(analyze(rows, followup=INCLUDE))
    )
    at_zero = {"mediators": [], "visits": [{"time": 0, "mediators": ["m"]}]}
    np.testing.assert_array_equal(numbers(analyze(rows, variables=at_zero)), numbers(analyze(rows)))


def test_a_mediator_after_an_early_event_is_not_used_and_its_blank_is_not_missingness():
    rows = cohort(missing=0)
    filled, blanked = (
        analyze(rows, followup=INCLUDE),
        analyze(rows.assign(m=rows.m.where(rows.time > 1)), followup=INCLUDE),
    )
    np.testing.assert_array_equal(numbers(filled), numbers(blanked))
    assert warned(filled, "'m' is not used") and not blanked.warnings
    assert all(site["read"] == site["analysed"] for site in filled.document["patients"])


def test_path_specific_effects_add_up_from_time_zero():
    result = analyze(cohort(60_000), variables={"later_mediators": ["m2"]}, followup=INCLUDE)
    parts = [effect(result, name=name)["estimate"] for name in ("nie1_first", "nie1_second")]
    assert sum(parts) == pytest.approx(effect(result)["estimate"]) and min(parts) > 0


def test_a_visit_takes_categories_and_several_mediators():
    rows = cohort(6000).assign(
        z=lambda x: np.where(x.m2 > 0, "high", np.where(x.index % 2, "low", "mid"))
    )
    rows = rows.assign(
        dose=np.random.default_rng(0).normal(rows.a), m=rows.m.map({0: "no", 1: "yes"})
    )
    visit = {"time": 1, "confounders": ["z"], "mediators": ["m", "dose"]}
    result = analyze(rows, variables={"mediators": [], "visits": [visit]})
    total, expected = (effect(x, name="total") for x in (result, analyze(rows, followup=INCLUDE)))
    assert total["estimate"] == pytest.approx(expected["estimate"], abs=expected["se"])
    assert "every path that starts through z" in " ".join(result.document["notes"])
    weights = pd.DataFrame(result.document["diagnostics"]["weights"])
    assert set(zip(weights.visit, weights.stage, strict=True)) == {
        (0, "follow-up"),
        (1, "confounders"),
        (1, "mediators"),
        (1, "follow-up"),
    }


def test_the_default_says_that_it_is_after_the_landmark_and_warns_if_that_matters():
    rows = cohort(6000)
    after = {"landmark": 1, "grid": [2]}
    result = analyze(rows, followup=after)
    assert "after the landmark" in " ".join(result.summary().split())
    assert serious(result, "before the landmark differ", 'early_events = "include"')
    alike = pd.concat([rows, rows.assign(a=1 - rows.a)])
    assert not warned(analyze(alike, followup=after), "before the landmark differ")


def test_the_risk_scale_is_one_minus_survival_for_every_estimator():
    settings = {"estimators": FIVE, "effects": ["nie1", "total"]}
    survival, risk = (
        analyze(cohort(), analysis=settings | {"scale": x}) for x in ("survival", "risk")
    )
    np.testing.assert_allclose(numbers(risk), numbers(survival) * [-1, 1], atol=1e-12)
    assert (risk.document["scale"], survival.document["scale"]) == ("risk", "survival")
    for name in FIVE:
        own, other = (x.document["estimators"][name] for x in (risk, survival))
        np.testing.assert_allclose(
            own["curves"]["a1_m0"]["ci"], 1 - np.fliplr(other["curves"]["a1_m0"]["ci"])
        )
        assert own["proportion_mediated"]["nie1"]["ci"] == pytest.approx(
            other["proportion_mediated"]["nie1"]["ci"]
        )
        own, other = own["effects"]["total"], other["effects"]["total"]
        assert own["risk_ratio"]["estimate"] == pytest.approx(other["risk_ratio"]["estimate"])
        assert (
            own["rmst"]["estimate"]
            == pytest.approx(other["rmst"]["estimate"])
            == -own["time_lost"]["estimate"]
        )
    assert "changes the risk of the event by -" in " ".join(risk.summary().split())


def test_swapping_the_events_swaps_the_results_and_they_add_up_to_the_composite():
    scenario, result = SMALL["competing"], plain("competing")
    swapped = analyze_course(scenario, variables={"event_value": 2, "competing_value": 1})
    agree(swapped, result.competing(), 0.3, 0.05)
    study = scenario.study()
    del study["variables"]["competing_value"]
    either = fedsim.analyze(
        drawn(scenario),
        study=study,
        variables={"event_value": [1, 2]},
        federation={"backend": "local"},
    )
    both = result.tidy().estimate + result.competing().tidy().estimate
    assert (abs(both + either.tidy().estimate) < 0.3 * either.tidy().se).all()


@pytest.mark.parametrize("sources", [2, 11], ids=["dense", "in blocks"])
def test_a_competing_event_is_saved_and_opened_whole(sources, tmp_path):
    result = analyze_course(
        Competing(n=500 * sources + 500, sources=sources),
        out=tmp_path / "out",
        analysis={"curves": sources == 2},
    )
    loaded = fedsim.Result.load(tmp_path / "out")
    assert loaded.document == result.document and loaded.document["format"] == 2
    for event in (loaded, loaded.competing()):
        se = event.pairs().query("estimator == 'tmle' and effect == 'nie1'").se
        np.testing.assert_allclose(np.sqrt(event.covariance().diagonal()), se)
    assert not np.allclose(loaded.covariance(), loaded.competing().covariance())
    assert "The competing event" in (tmp_path / "out" / "report.html").read_text()
    assert "Competing events" in loaded.baseline().index


def test_a_competing_event_that_never_happens_is_pointed_out():
    result = analyze(cohort(), variables={"competing_value": 2})
    assert serious(result, "competing events") and effect(result.competing())["estimate"] == 0
    np.testing.assert_allclose(numbers(result), numbers(analyze(cohort())) * [-1, 1], atol=1e-7)


def test_a_mediator_source_needs_follow_up():
    tables = drawn(EarlyEvents(n=2400, sources=2))
    tables["site2"] = tables["site2"].drop(columns=["time", "event"])
    result = analyze_course(SMALL["early events"], tables)
    assert result.document["mediator_sources"] == ["site1"]
    assert serious(result, "site2", "mediator source", "no outcome columns")


@pytest.mark.parametrize(
    "settings, words",
    [
        (
            {"followup": INCLUDE, "analysis": {"estimators": ["ipw"]}},
            "'ipw' does not support `followup.early_events",
        ),
        (
            {"variables": VISIT, "analysis": {"estimators": ["ipcw"]}},
            "'ipcw' does not support `variables.visits`",
        ),
        (
            {"variables": VISIT, "federation": {"protocol": "oneshot"}},
            "one-shot .* `variables.visits`",
        ),
        (
            {"variables": {"competing_value": 2}, "federation": {"protocol": "oneshot"}},
            "one-shot .*competing",
        ),
        (
            {"variables": {"competing_value": 2}, "analysis": {"scale": "survival"}},
            "differences in risk",
        ),
        ({"variables": {"competing_value": 2}, "analysis": {"ipcw": "printed"}}, "printed"),
        ({"variables": {"competing_value": [2, 1]}}, "both the `event_value` and"),
        ({"variables": VISIT, "followup": {"landmark": 0.5}}, "place of `followup.landmark`"),
        ({"variables": VISIT, "followup": {"early_events": "exclude"}}, "from time zero"),
        ({"variables": VISIT | {"mediators": ["m2"]}}, "place of `mediators`"),
        ({"variables": {"mediators": []}}, "at least one column"),
        ({"variables": VISIT, "followup": {"horizon": 1}}, "before the horizon"),
        (
            {
                "variables": VISIT
                | {"visits": [{"time": 1, "mediators": ["m"]}, {"time": 1, "mediators": ["m2"]}]}
            },
            "must increase",
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(settings, words):
    with pytest.raises(fedsim.InputError, match=words):
        analyze(cohort(300), **settings)
