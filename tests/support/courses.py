"""Analysing the scenarios of a patient's whole course."""

import numpy as np

import fedsim
from experiments.scenarios.course import Competing, EarlyEvents, Visits
from fedsim.study.loading import merge


class CompetingVisits(Visits):
    has_competing_event = True


SMALL = {
    "competing": Competing(n=2400, sources=2),
    "early events": EarlyEvents(n=2400, sources=2),
    "visits": CompetingVisits(n=3000, sources=2, visits=2),
}


def drawn(scenario, seed=0):
    return scenario.draw(np.random.default_rng(seed))


def analyze_course(scenario, tables=None, out=None, **sections):
    study = merge(scenario.study(), {"federation": {"backend": "local"}})
    return fedsim.analyze(tables or drawn(scenario), study=merge(study, sections), out=out)


def true_effect(truth, plus, minus, prefix=""):
    return (truth[prefix + plus] - truth[prefix + minus])[..., -1].mean()
