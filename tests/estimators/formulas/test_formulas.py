"""The named formulas on arrays, each against its definition written out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit

from estimators.estimand.chain import SIMPLEST
from estimators.formulas.survival import hazard_residual, survival
from estimators.formulas.targeting import Fluctuation, solve
from estimators.formulas.weights import interval_weight
from estimators.models.newton import NewtonSolver
from estimators.nuisances.borrowing import parameter_positions
from estimators.nuisances.ratios import mediator_weight, outcome_weight
from estimators.nuisances.risk_sets import RiskSets
from estimators.variance.covariance import Loading, OwnProducts, assemble, pack, unpack

seeds = given(st.integers(0, 10_000))


def spelt(ratio):
    return {(p.nuisance.kind, p.nuisance.depth, p.stage): p.exponent for p in ratio.powers}


def test_w_and_omega_are_the_papers():
    w = {("membership", 0, None): 1} | {
        (kind, 0, 0): -1 for kind in ("membership", "treatment", "missingness")
    }
    odds = {
        (kind, 1, stage): 1 - 2 * stage for kind in ("membership", "treatment") for stage in (0, 1)
    }
    assert (
        spelt(mediator_weight(SIMPLEST, 0)) == w and spelt(outcome_weight(SIMPLEST, 1)) == w | odds
    )


@seeds
def test_the_hazard_residual_is_the_sum_of_its_terms(seed):
    rng = np.random.default_rng(seed)
    hazard, inverse = rng.uniform(0.05, 0.6, (4, 7)), rng.uniform(1, 3, (4, 7))
    last, interval = rng.integers(0, 5, 7), np.arange(4)[:, None]
    risk = RiskSets(last >= interval, (last == interval) & (rng.random(7) < 0.6))
    s = np.cumprod(1 - hazard, axis=0)
    np.testing.assert_allclose(survival(hazard), s)
    for horizon, found in enumerate(hazard_residual(hazard, inverse, risk)):
        terms = risk.at_risk * interval_weight(s[horizon] / s, inverse) * (risk.outcome - hazard)
        np.testing.assert_allclose(found, -terms[: horizon + 1].sum(axis=0), atol=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
@seeds
def test_a_fluctuation_solves_its_score_equation(weighted, seed):
    rng = np.random.default_rng(seed)
    initial, outcome, clever = (
        rng.uniform(0.01, 0.3, 50),
        rng.random(50),
        rng.exponential(size=(3, 50)),
    )
    epsilon, solved = solve(Fluctuation(initial, outcome, clever, weighted).sums, (3,))
    fitted = expit(logit(initial) + epsilon[:, None] * (1 if weighted else clever))
    assert solved.all()
    np.testing.assert_allclose((clever * (outcome - fitted)).sum(axis=1), 0, atol=1e-7)


@seeds
def test_a_covariance_assembled_in_blocks_is_the_dense_one(seed):
    rng, sites, total, expected = np.random.default_rng(seed), [], 0, 0
    common = [Loading(np.array([4, 5])), Loading(np.arange(6), rng.normal(size=(6, 2)))]
    for own in (np.array([0, 3]), np.array([1, 2, 3])):
        terms, shared = rng.normal(size=(len(own), 20)), rng.normal(size=(4, 20))
        sites.append(OwnProducts(Loading(own), unpack(pack(terms @ terms.T)), terms @ shared.T))
        influence = (
            np.eye(6)[:, own] @ terms + np.hstack([np.eye(6)[:, 4:], common[1].matrix]) @ shared
        )
        total, expected = total + shared @ shared.T, expected + influence @ influence.T
    np.testing.assert_allclose(assemble(6, sites, common, total), expected, atol=1e-10)


def test_sites_that_borrow_share_all_but_their_own_terms():
    assert parameter_positions(4, [0, 2], 3).tolist() == [[0, 1, 2, 3], [4, 1, 5, 3], [6, 1, 7, 3]]


def test_newton_follows_its_equations_where_the_loss_misleads():
    """As when sites withhold a term's gradient, but not their loss."""
    solver, root = NewtonSolver(np.zeros(1), np.zeros(1)), 3.0
    while not solver.converged and solver.steps < 5:
        here = solver.coefficients
        solver.update(float(50 * here @ here), here - root, np.eye(1))
    assert solver.converged and solver.coefficients == pytest.approx(root)
