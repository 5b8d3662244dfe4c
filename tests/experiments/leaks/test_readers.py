"""Each reader succeeds where its guard is taken away, and fails where it is not."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

from experiments.leaks.population import population_of
from experiments.leaks.study import leakage_experiment
from experiments.leaks.sums import membership_sums
from experiments.leaks.trial import LeakageTrial, auc
from experiments.leaks.views import run_tapped
from experiments.running.replicate import deployment_of
from fedsim.api import deployment_from
from fedsim.intake.cohort import encoding, picking
from fedsim.kernel.site import blurring, gate
from fedsim.protocols.full.estimates import overlap
from fedsim.protocols.full.shared_models.steps.fit_jointly import FitJointly

from tests.support.cohorts import STUDY

TEXTBOOK = {"preset": "textbook", "estimators": ["onestep"]}
TRUNCATED = {"truncate": True}  # or else a few weights dominate at a small site, which then refuses


def trial(sizes=(60, 200), secure=True, parameters=None, replicates=1, **settings):
    settings["privacy"] = {"secure": secure, **settings.get("privacy", {})}
    parameters = {"n": 2000, **(parameters or {})}
    (cell,) = leakage_experiment("small_sites", 1, parameters, settings).cells
    trials = (
        LeakageTrial(partial(deployment_of, cell, index), population_of(cell, index, sizes))
        for index in range(replicates)
    )
    return pd.DataFrame([row for each in trials for row in each.rows()])


def recovered(rows, reader="any", party="coordinator"):
    return rows.query("reader == @reader and party == @party").recovered.sum()


def mean_auc(rows, reader, party="coordinator"):
    return rows.query("reader == @reader and party == @party and patients == 60").auc.mean()


def test_the_auc_is_scikit_learns():
    scores = np.random.default_rng(0).integers(9, size=50) + (np.arange(50) < 20)
    assert auc(scores, 20) == pytest.approx(roc_auc_score(np.arange(50) < 20, scores))


def test_a_round_that_one_site_refused_has_no_masked_total_to_read(data):
    view = run_tapped(deployment_from(data, STUDY, {})).coordinator
    assert list(membership_sums(view))
    first = next(view.rounds_of(FitJointly))
    for by_site in first.parts.values():
        by_site.pop("p", None)
    assert list(membership_sums(view)) == []


@pytest.mark.parametrize("guard", ["none", "the jitter", "the secret", "the weights"])
@pytest.mark.slow
def test_a_bootstrap_gives_every_row_unless_it_is_guarded(monkeypatch, guard):
    order = encoding.in_canonical_order
    if guard != "the secret":
        monkeypatch.setattr(encoding, "in_canonical_order", lambda *given: (order(*given)[0], b""))
    if guard != "the jitter":
        monkeypatch.setattr(picking, "JITTER", 0.0)
    if guard != "the weights":
        monkeypatch.setattr(blurring, "WEIGHT_NOISE", 1e-9)
    analysis = {
        "bootstrap": 70,
        "level": 0.9,
        "estimators": ["ipw"],
        "effects": ["nie1"],
        "curves": False,
        "pooling": "outcome",
    }
    rows = trial((60, 300, 300), analysis=analysis, followup={"horizon": 2})
    assert recovered(rows, "resampling") == (60 if guard == "none" else 0)


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.slow
def test_a_pools_gradients_give_lone_events_unless_they_are_masked(secure):
    rows = trial((60, 200, 1000), secure, {"n": 4400}, analysis=TEXTBOOK | {"pooling": "both"})
    assert (recovered(rows, "risk sets") > 0) != secure
    assert not secure or recovered(rows) == 0


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.slow
def test_a_hessian_gives_rare_combinations_unless_it_is_masked(secure):
    learners = {"membership": {"kind": "glm", "interactions": 2, "penalty": 1.0}}
    rows = trial(
        (60, 80, 100),
        secure,
        replicates=2,
        analysis=TEXTBOOK | TRUNCATED,
        learners=learners,
        followup={"horizon": 2},
    )
    assert (recovered(rows, "matrix cells") > 0) != secure


@pytest.mark.parametrize("preset", ["textbook", "auto"])
@pytest.mark.slow
def test_subtraction_gives_a_lone_missing_mediator_unless_it_is_hidden(preset):
    parameters = {"missing_share": 0.01}
    rows = trial(
        (100,),
        True,
        parameters,
        2,
        analysis={"preset": preset, "missing_mediators": "by_history"} | TRUNCATED,
        followup={"horizon": 2},
    )
    assert (recovered(rows, "subtraction") > 0) == (preset == "textbook")


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.slow
def test_two_results_give_a_patient_unless_they_are_rounded(monkeypatch, rounded):
    if not rounded:
        monkeypatch.setattr(gate, "round_off", lambda values, *_: values)
        monkeypatch.setattr(overlap, "_DECIMALS", 15)
    rows = trial((400,), analysis=TEXTBOOK, followup={"horizon": 2})
    assert recovered(rows, party="reader of results") == (not rounded)


@pytest.mark.slow
def test_a_model_that_holds_rows_gives_them_to_a_peer_and_sealing_keeps_them_from_the_coordinator():
    privacy = {"allow_opaque": True, "allow_row_models": True}
    learners = {"treatment": KNeighborsClassifier(25)}
    rows = trial(
        (100,), privacy=privacy, learners=learners, analysis={"folds": 1}, followup={"horizon": 2}
    )
    assert recovered(rows, "bare values", "peer site") == 300 and recovered(rows) == 0


@pytest.mark.slow
def test_wide_cross_products_and_readable_models_show_who_is_a_member():
    analysis = TEXTBOOK | TRUNCATED
    plain, secure = (trial((60,), secure, analysis=analysis) for secure in (False, True))
    assert (
        mean_auc(plain, "cross-products, onestep")
        > 0.8
        > 0.6
        > mean_auc(secure, "cross-products, onestep")
    )
    assert mean_auc(plain, "models") == mean_auc(secure, "models", "peer site") > 0.8
    assert np.isnan(mean_auc(secure, "models")) and 0.55 < mean_auc(secure, "means") < 0.75
