"""Each reader of a lone patient succeeds with its guard off, and fails with it on."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from experiments.leaks.population import Population
from experiments.leaks.trial import LeakageTrial
from fedsim.api import deployment_from

from tests.experiments.leaks.rules import turned_off
from tests.support.cohorts import merge

pytestmark = pytest.mark.slow

COVARIATES = ["age", "bmi", "male", "hiv", "dialysis"]
STUDY = {
    "data": {"target": "T"},
    "variables": {
        "treatment": "drug",
        "mediators": ["m"],
        "time": "months",
        "event": "died",
        "covariates": COVARIATES,
    },
    "followup": {"grid": [12, 24]},
    "analysis": {"effects": ["nie1", "nie0"], "estimators": ["onestep"]},
    "federation": {"backend": "local"},
}


def hospital(rng, size, continuous, rate):
    rows = pd.DataFrame({"age": rng.normal(60, 9, size), "bmi": rng.normal(26, 4, size)})
    rows["male"], rows["drug"] = rng.integers(2, size=(2, size))
    rows["hiv"], rows["dialysis"] = (1 * (np.arange(size) // 15 == n) for n in (1, 2))
    rows["m"] = 1.0 * (rng.random(size) < 0.35 + 0.3 * rows.drug)
    death = rng.exponential(1 / (rate * np.exp(0.02 * (rows.age - 60) - 0.3 * rows.m)))
    rows["m"] += continuous * rng.normal(size=size)
    return rows.assign(months=np.minimum(death, 30), died=1 * (death < 30))


@pytest.fixture
def scores():
    """Each reader's totals, with some guards off. `plant` sets lone patients up in any tables."""

    def run(
        off=(), plant=None, size=800, sites="ABCT", continuous=False, rate=0.02, seeds=1, **sections
    ):
        def draw(rng):
            tables = {site: hospital(rng, size, continuous, rate) for site in sites}
            if plant:
                plant(tables)
            return tables

        deploy = partial(deployment_from, study=merge(STUDY, sections), sections={})
        rows = []
        with turned_off(*off):
            for seed in range(seeds):
                population = Population.draw(partial(draw, np.random.default_rng(seed)), dict)
                rows += LeakageTrial(deploy, population).rows()
        return pd.DataFrame(rows).groupby("reader").sum(numeric_only=True)

    return run


def one_lacks_the_mediator(tables):
    for rows in tables.values():
        rows.loc[100, "m"] = np.nan


def one_has_a_blank(tables):
    for site, rows in tables.items():
        rows.loc[100 : 140 if site == "T" else 100, "bmi"] = np.nan


def two_have_a_marker(tables):
    tables["A"]["m"] = 0.0
    tables["A"].loc[[100, 200], "m"] = [1.71, 3.24]


def two_rare_categories_meet(tables):
    tables["B"].loc[15, "dialysis"] = 1


def one_has_hiv_without_dialysis(tables):
    for rows in tables.values():
        rows["dialysis"] = rows.hiv
        rows.loc[45:59, "dialysis"] = 1
    tables["B"].loc[15, "dialysis"] = 0


def one_treated_patient_dies_early(tables):
    for rows in tables.values():
        rows.loc[(rows.drug == 1) & (rows.months <= 1), "months"] += 1
    tables["B"].loc[100, ["drug", "months", "died"]] = [1, 0.5, 1]


def one_is_censored(tables):
    tables["B"].loc[100, ["months", "died"]] = [9.0, 0]


POOLED = {"analysis": {"pooling": "both"}}
FINDINGS = {
    "no mediator": (
        "subtraction",
        ["weights"],
        one_lacks_the_mediator,
        {"continuous": True, "analysis": {"missing_mediators": "by_history"}},
    ),
    "a blank": ("imputations", ["weights"], one_has_a_blank, {}),
    "two values": ("moments", ["moments"], two_have_a_marker, {"continuous": True}),
    "two categories": ("matrix cells", ["entries"], two_rare_categories_meet, {}),
    "one without another": ("matrix cells", ["entries"], one_has_hiv_without_dialysis, {}),
    "in a pool's b": (
        "matrix cells",
        ["entries"],
        two_rare_categories_meet,
        POOLED | {"continuous": True},
    ),
    "alone in an arm": (
        "risk sets",
        ["weights", "entries"],
        one_treated_patient_dies_early,
        POOLED | {"followup": {"grid": [1, 12, 24]}},
    ),
    "alone in a model": ("lone outcomes", ["entries", "few censorings"], one_is_censored, POOLED),
    "a changed file": ("reused masks", ["notes", "weights"], None, {}),
}


@pytest.mark.parametrize(("reader", "guards", "plant", "settings"), FINDINGS.values(), ids=FINDINGS)
def test_a_lone_patient_is_recovered_only_without_the_guard(
    scores, reader, guards, plant, settings
):
    assert scores(guards, plant, **settings).recovered[reader] > 0
    assert scores((), plant, **settings).recovered["any"] == 0


def test_sealed_parts_open_after_a_run_only_if_the_sites_are_not_told_of_its_end(scores):
    assert scores(["farewell"], size=300).opened["kept keys"] > 0
    assert scores(size=300).opened["kept keys"] == 0


def gain(scores, reader):
    own = scores.loc[reader]
    return (own.right - own.right_without) / own.guessed


MONTHLY = {"followup": {"grid": list(range(1, 25))}, "size": 300, "rate": 0.007, "seeds": 6}


@pytest.mark.parametrize("sites", ["AT", "ABCT"])
def test_a_step_gives_a_lone_events_mediator_only_without_safe_points(scores, sites):
    open_, guarded = (scores(off, sites=sites, **MONTHLY) for off in (["safe points"], []))
    for reader in ("steps in sums, for the mediator", "steps in curves, for the mediator"):
        assert gain(open_, reader) > 0.05 > gain(guarded, reader)


def test_a_step_gives_a_lone_events_subgroup_only_if_a_pool_sums_that_by_time(scores):
    """Safe points would each hold many events even if a subgroup had a curve, so both go off."""
    analysis = {"pooling": "both", "subgroups": ["male"]}
    open_, guarded = (
        scores(off, sites="ABT", analysis=analysis, **MONTHLY)
        for off in (["no curve", "safe points"], [])
    )
    reader = "steps in sums, for the subgroup"
    assert gain(open_, reader) > 0.05 > gain(guarded, reader)


def test_the_readers_also_run_on_a_pools_unmasked_sums(scores):
    analysis = {"pooling": "both", "estimators": ["gformula", "onestep"]}
    found = scores(analysis=analysis, privacy={"secure": False}, size=300)
    assert found.auc["cross-products, gformula"] > 0


def mediators_go_by_site_and_arm(tables):
    """Anew in each draw, so that only the messages can tell which way."""
    for rows in tables.values():
        rng = np.random.default_rng(int(rows.age.iloc[0] * 1e6))
        share = np.where(rows.drug == 1, rng.choice([0.08, 0.92]), 0.5)
        rows["m"] = 1.0 * (rng.random(len(rows)) < share)


def test_a_sites_own_sums_and_table_give_a_guess_only_what_holds_for_its_whole_arm(scores):
    telling, usual = (
        scores(plant=plant, size=400, seeds=4) for plant in (mediators_go_by_site_and_arm, None)
    )
    for reader in ("a site's own sums, for the mediator", "table of patients, for the mediator"):
        assert gain(telling, reader) > 0.05 > gain(usual, reader)
