"""What becomes of a site, a model, a subgroup or a study that has a few of some outcome."""

import numpy as np
import pandas as pd
import pytest

import fedsim
from experiments.leaks.views import run_tapped
from fedsim.protocols.handshake.steps.outcomes import CompareWithThreshold
from fedsim.run.deployment import deploy
from fedsim.study.loading import load_study

from tests.support.cohorts import effect, warned
from tests.support.planted import Plant, federation, having, planted, site, study


def with_treated_deaths(seed=0, **counts):
    frames = federation(seed)
    return frames | {x: planted(frames[x], Plant("event", 1, n)) for x, n in counts.items()}


def of_one_cohort(rows, **sections):
    settings = study(variables={"covariates": []}, **sections)
    del settings["data"]
    return fedsim.analyze(rows, study=settings)


@pytest.mark.parametrize("counts", [(1, 0, 0), (4, 0, 0), (2, 2, 0), (1, 2, 1)])
def test_a_study_with_a_few_events_in_all_is_refused_by_both_commands(counts):
    frames = with_treated_deaths(**dict(zip("ABC", counts, strict=True)))
    words = r"fewer than 5 patients of the treated arm of 'drug' have the event .* owner may lower"
    with pytest.raises(fedsim.InputError, match=words):
        fedsim.analyze(frames, study=study())
    assert "may lower `min_cell`" in " ".join(fedsim.check(frames, study=study()).problems)
    lowered = fedsim.analyze(
        frames, study=study(privacy={"min_cell": 1}, analysis={"pooling": "outcome"})
    )
    assert np.isfinite(effect(lowered)["estimate"])


@pytest.mark.parametrize("counts", [(4, 1, 0), (2, 2, 1), (4, 4, 4)])
def test_sites_that_each_have_a_few_serve_together_if_that_is_enough(counts):
    result = fedsim.analyze(
        with_treated_deaths(**dict(zip("ABC", counts, strict=True))), study=study()
    )
    (pool,) = result.document["pools"].values()
    assert set(pool) >= {x for x, count in zip("ABC", counts, strict=True) if count}
    assert not result.document["left_out"]


def test_the_threshold_test_gives_the_sign_and_not_the_count():
    sizes = []
    for seed in range(6):
        frames = with_treated_deaths(seed, A=3, B=3, C=0)
        view = run_tapped(deploy(load_study(study(), {}), frames)).coordinator
        (sent,) = view.rounds_of(CompareWithThreshold)
        totals = [
            sent.total(CompareWithThreshold.excess, x).values
            for x in sent.keys(CompareWithThreshold.excess)
        ]
        assert min(totals) > 0
        sizes += totals
    assert np.ptp(np.log10(sizes)) > 6  # though the count is always the same


def test_a_site_with_a_stricter_policy_is_hidden_by_its_own_threshold():
    frames = with_treated_deaths(A=7, B=8)
    result = fedsim.analyze(frames, study=study(privacy={"sites": {"B": {"min_cell": 20}}}))
    assert having(frames["C"], "event", 1).sum() >= 20
    assert {"B", "C"} <= set(result.document["pools"]["small sources"])


def test_the_mean_over_sites_counts_a_pooled_sites_events_by_its_own_weight():
    """Without covariates or censoring, the mean of the treated arms' risks is a mean of shares."""
    rng = np.random.default_rng(0)
    frames = {x: site(rng, n) for x, n in zip("TABC", (300, 1500, 100, 1200), strict=True)}
    for rows in frames.values():
        rows.loc[rows.died == 0, "months"] = 12.5
    frames["B"] = planted(frames["B"], Plant("event", 1, 2))
    result = fedsim.analyze(
        frames, study=study(variables={"covariates": []}, analysis={"effects": ["total"]})
    )
    assert "B" in result.document["pools"]["small sources"]
    assert any("at B would stand out" in note for note in result.document["notes"])
    theta = np.array(result.document["estimators"]["onestep"]["theta"]["a1_m1"])
    weights = result.document["source_weights"]
    risks = [having(frames[x], "event", 1).sum() / (frames[x].drug == 1).sum() for x in "ABC"]
    found = weights["outcome"] @ theta @ weights["mediator"]
    assert found == pytest.approx(1 - np.mean(risks), abs=0.004)  # one of B's events is 0.007


@pytest.mark.parametrize("count", [1, 4])
def test_a_few_censorings_only_simplify_the_censoring_model(count):
    """With the Kaplan–Meier curve of censoring as its weights, IPCW is that of survival."""
    from statsmodels.duration.survfunc import SurvfuncRight

    rows = site(np.random.default_rng(1), 160)
    rows["months"] = np.where(
        rows.died == 1, 4 * np.ceil(rows.months / 4), np.maximum(4 * np.floor(rows.months / 4), 4)
    )
    rows = planted(rows, Plant("censoring", 1, count))
    rows = rows.assign(m=(rows.index % 2) * 1.0).query(
        "not (drug == 1 and died == 1 and months > 12)"
    )
    result = of_one_cohort(rows, analysis={"estimators": ["ipcw"], "effects": ["total"]})
    treated = rows[rows.drug == 1]
    curve = SurvfuncRight(treated.months, treated.died)
    (found,) = np.ravel(result.document["estimators"]["ipcw"]["theta"]["a1_m1"])
    assert found == pytest.approx(curve.surv_prob[curve.surv_times <= 12][-1], abs=1e-9)
    assert not warned(result, "collinear")


def test_a_few_early_events_count_in_the_risk_without_a_fitted_model():
    rows = site(np.random.default_rng(2), 3000)
    rows.loc[rows.died == 0, "months"] = 12.5
    early = rows.index[(rows.months <= 1) & (rows.drug == 1)]
    rows.loc[early[4:], "months"] = 1.5
    followup = {"landmark": 1, "early_events": "include"}
    result = of_one_cohort(rows, followup=followup, analysis={"effects": ["total"]})
    assert any("before the first visit" in note for note in result.document["notes"])
    for name in ("onestep", "tmle"):
        for arm in (0, 1):
            (found,) = np.ravel(result.document["estimators"][name]["theta"][f"a{arm}_m{arm}"])
            risk = having(rows, "event", arm).sum() / (rows.drug == arm).sum()
            assert found == pytest.approx(1 - risk, abs=1e-4)  # one event is 7e-4


def test_a_subgroup_with_a_few_events_is_withheld_with_the_level_that_would_give_it():
    frames = federation(0, n=400)
    for rows in frames.values():
        rows["stage"] = np.arange(len(rows)) % 3
        rows.loc[having(rows, "event", 1) & (rows.stage == 0), ["months", "died"]] = 12.5, 0
    lone = frames["B"].index[(frames["B"].drug == 1) & (frames["B"].stage == 0)][0]
    frames["B"].loc[lone, ["months", "died"]] = 5.0, 1
    variables = {"covariates": ["age", "sex", "stage"], "categorical": ["stage"]}
    result = fedsim.analyze(
        frames, study=study(variables=variables, analysis={"subgroups": ["stage", "sex"]})
    )
    levels = {
        x["variable"]: [y["level"] for y in x["levels"]] for x in result.document["subgroups"]
    }
    assert len(levels["sex"]) == 2 and len(levels["stage"]) == 1 and "0" not in levels["stage"]
    assert warned(result, "stage=0 has no estimate", "too few of an arm's patients")


def test_one_sites_few_events_in_a_subgroup_stay_in_the_mean_over_sites():
    frames = federation(0, n=400)
    rows = frames["B"]
    rows.loc[rows.index[having(rows, "event", 1) & (rows.sex == 0)][1:], ["months", "died"]] = (
        12.5,
        0,
    )
    (by_sex,) = fedsim.analyze(frames, study=study(analysis={"subgroups": ["sex"]})).document[
        "subgroups"
    ]
    for level in by_sex["levels"]:
        tmle, onestep = (level["estimators"][name]["total"] for name in ("tmle", "onestep"))
        assert not level["withheld_by"]
        assert tmle["estimate"] == pytest.approx(onestep["estimate"], abs=0.05 * onestep["se"])


def test_a_protocol_without_pools_does_not_select_sites_by_their_events():
    frames = with_treated_deaths(B=2)
    one_shot = {"protocol": "oneshot"}
    with pytest.raises(fedsim.InputError, match=r'Site B: .* set `federation.protocol = "full"`'):
        fedsim.analyze(frames, study=study(federation=one_shot))
    result = fedsim.analyze(
        frames, study=study(federation=one_shot, analysis={"small_sites": "leave_out"})
    )
    assert result.document["outcome_sources"] == ["A", "C"] and warned(result, "Site B is left out")


def test_an_optimiser_that_reads_each_sites_gradient_is_refused_for_a_site_with_a_few():
    with pytest.raises(fedsim.InputError, match="Site B has too few events to give its own gradi"):
        fedsim.analyze(with_treated_deaths(B=2), study=study(federation={"optimizer": "scaffold"}))
    checked = fedsim.check(
        with_treated_deaths(B=2), study=study(federation={"optimizer": "scaffold"})
    )
    assert "its own gradients" in " ".join(checked.problems)


def test_a_site_is_not_cross_fitted_where_a_fold_would_hold_a_few_events():
    frames = federation(0, n=500)
    frames["B"] = planted(frames["B"], Plant("event", 1, 9))
    result = fedsim.analyze(frames, study=study(learners={"hazard": "glm"}))
    losses = pd.DataFrame(result.document["diagnostics"]["losses"]).query("model == 'hazard'")
    assert losses.set_index("site").held_out.to_dict() == {"A": True, "B": False, "C": True}


@pytest.mark.slow
def test_a_bootstrap_draw_pools_a_site_that_it_leaves_with_a_few_events():
    analysis = {"estimators": ["onestep"], "effects": ["total"], "bootstrap": 100}
    result = fedsim.analyze(with_treated_deaths(B=7), study=study(analysis=analysis))
    total = effect(result, "onestep", "total")
    assert not result.document["pools"] and total["bootstrap"]["draws"] == 100
    assert total["bootstrap"]["se"] == pytest.approx(total["se"], rel=0.25)
