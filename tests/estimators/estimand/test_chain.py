"""Estimands as data, and chains in which two stages share a supplier."""

from dataclasses import replace

import numpy as np
import pytest

from estimators.estimand.effects import (
    COUNTERFACTUALS,
    LATER_MEDIATOR,
    MEDIATOR,
    OUTCOME,
    Stage,
    estimands_of,
)
from estimators.nuisances.model_set import ModelSet
from fedsim.api import deployment_from
from fedsim.run.launch import run_deployment

from tests.support.cohorts import FIVE, STUDY, cohort


def test_a_label_stands_for_its_arms():
    three = (MEDIATOR, LATER_MEDIATOR, OUTCOME)
    assert COUNTERFACTUALS["a1_m01"].chain(three).arms == (0, 1, 1)
    assert COUNTERFACTUALS["a1_m0"].chain(three).arms == (0, 0, 1)
    assert COUNTERFACTUALS["a0_m1"].chain(three[::2]).stages == (
        Stage(MEDIATOR, 1),
        Stage(OUTCOME, 0),
    )
    assert [e.label for e in estimands_of(["nie1", "total"], three)] == ["a1_m1", "a1_m0", "a0_m0"]


@pytest.mark.parametrize("preset", ["textbook", "auto"])
@pytest.mark.parametrize(
    ("suppliers", "diagonal"),
    [((MEDIATOR, MEDIATOR, OUTCOME), "kpp->kp"), ((OUTCOME, MEDIATOR, OUTCOME), "kpk->kp")],
)
def test_a_shared_supplier_gives_the_diagonal_of_separate_ones(
    preset, suppliers, diagonal, monkeypatch
):
    def shared_estimands(*arguments):
        def shared(stages):
            return tuple(Stage(name, x.arm) for name, x in zip(suppliers, stages, strict=True))

        return tuple(replace(x, stages=shared(x.stages)) for x in estimands_of(*arguments))

    # That allowance is for the mean over pairs, and the two analyses have other pairs.
    monkeypatch.setattr(ModelSet, "allows_for_extrapolation", False)
    analysis = {"preset": preset, "estimators": FIVE, "effects": ["nie1_first"], "folds": 2}
    sections = {"variables": {"later_mediators": ["m2"]}, "analysis": analysis}
    apart = deployment_from(cohort(4000), STUDY, sections)
    wanted = {supplier: apart.job.wanted[supplier] for supplier in (MEDIATOR, OUTCOME)}
    every = run_deployment(apart).findings.estimates
    monkeypatch.setattr("fedsim.protocols.handshake.agreement.estimands_of", shared_estimands)
    found = run_deployment(replace(apart, job=replace(apart.job, wanted=wanted))).findings.estimates
    kept = np.einsum(diagonal, np.arange(8).reshape(2, 2, 2)).ravel()
    for name in FIVE:
        whole, part = every[name].pairs("nie1_first"), found[name].pairs("nie1_first")
        np.testing.assert_allclose(part.value.ravel(), whole.value.ravel()[kept], atol=1e-9)
        np.testing.assert_allclose(
            part.covariance, whole.covariance[np.ix_(kept, kept)], atol=1e-11
        )
