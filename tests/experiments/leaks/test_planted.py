"""Each attack on a planted case succeeds with its rule turned off, and fails by default."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

from experiments.leaks.planted import ATTACKS, planted_rows
from experiments.leaks.planting import Case
from experiments.leaks.population import population_of
from experiments.leaks.study import leakage_experiment

from tests.experiments.leaks.rules import turned_off


class Game(NamedTuple):
    """An attack's rule, the cases that it is tried on, and the chance of a blind guess."""

    rule: str
    cases: int
    chance: float = 0.5


GAMES = {
    "published pair, for the mediator": Game("threshold", 32),
    "published pair, for the count": Game("threshold", 20, 0.25),
    "tiny site in a pool": Game("mean weights", 40),
    "missing mediators, for the count": Game("rounded rows", 16, 0.25),
    "crude risk": Game("threshold", 6, 0.05),  # one of over twenty numbers at risk
    "peer's model": Game("threshold", 10),
    "lone dropout": Game("few censorings", 20),
    "term scores": Game("threshold", 12),
    "two attempts": Game("partners leave", 10),
    "lost site": Game("partners leave", 10),
    "outlier": Game("top-coding", 16),
    "missing mediator, for the death": Game("noisy counts", 96),
    "case-cohort weights": Game("scaled weights", 16, 0.25),
    "one death for many": Game("dominant weight", 20),
}
QUICK = ("crude risk", "term scores")
EACH_ATTACK = [pytest.param(x, marks=[] if x in QUICK else [pytest.mark.slow]) for x in ATTACKS]


@cache
def study(scenario="small_sites"):
    """Return a cell and its population. One estimator of one effect keeps the runs short."""
    settings = {"analysis": {"effects": ["nie1"], "estimators": ["onestep"]}}
    cell = leakage_experiment(scenario, 1, None, settings).cells[0]
    return cell, population_of(cell, 0, [60]).reference


def chance_of_luck(name):
    """Return the chance that blind guesses would be right as often as an attack's were."""
    cell, population = study()
    game = GAMES[name]
    play = ATTACKS[name].play
    scores = [play(Case(cell, index, population, name)) for index in range(game.cases)]
    guessed, right, _ = np.sum(scores, axis=0)
    return binomtest(right, guessed, game.chance, alternative="greater").pvalue


@pytest.mark.parametrize("name", EACH_ATTACK)
def test_an_attack_succeeds_with_its_rule_off(name):
    with turned_off(GAMES[name].rule):
        assert chance_of_luck(name) < 0.001


@pytest.mark.parametrize("name", EACH_ATTACK)
def test_an_attack_fails_by_default(name):
    assert chance_of_luck(name) > 0.01


def test_every_attack_runs_with_a_binary_mediator_and_a_refusal_scores_as_a_blind_guess():
    cell, population = study("lone_patients")
    rows = pd.DataFrame(planted_rows(cell, 0, population)).set_index("reader")
    assert list(rows.index) == list(ATTACKS) and (rows.guessed > 0).all()
    assert rows.right["term scores"] == rows.right_without["term scores"]


def test_nothing_is_planted_in_a_private_run():
    cells = leakage_experiment("small_sites", 1, None, {}, epsilons=[1.0]).cells
    (cell,) = (each for each in cells if each.study.privacy.epsilon)
    _, population = study()
    assert list(planted_rows(cell, 0, population)) == []
