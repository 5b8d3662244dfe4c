"""Private analyses of the small cohorts."""

from dataclasses import replace

import numpy as np

from fedsim.api import analyze_deployment, deployment_from
from fedsim.kernel.site.declarations import Declarations
from fedsim.kernel.steps import outputs_of
from fedsim.kernel.supplies import Supplies
from fedsim.privacy.differential.gate import clipped_sums, releases_of
from fedsim.study.loading import merge

from tests.support.cohorts import STUDY

PUBLIC = {"bounds": {"age": [20, 100]}, "levels": {"stage": ["I", "II", "III"], "m": [0, 1]}}


def private(epsilon=4, **sections):
    return merge({"privacy": {"epsilon": epsilon, **PUBLIC}}, sections)


def seeded_deployment(rows, epsilon=4, study=STUDY, **sections):
    """As a simulation would run it, so that a test is repeatable."""
    deployment = deployment_from(rows, study, private(epsilon, **sections))
    return replace(deployment, job=replace(deployment.job, simulated=True))


def analyze_seeded(rows, epsilon=4, out=None, **sections):
    return analyze_deployment(seeded_deployment(rows, epsilon, **sections), out, False, None)


def releases_before_noise(view, site, supplies):
    """What a site with some `supplies` would sum for a run's requests, each with its bound."""
    public, sums = Supplies(view.facts, {}, True), {}
    for number, sent in ((n, x) for n, x in view.rounds.items() if site in x.requests):
        step = sent.requests[site].request
        releases = releases_of(step, Declarations([(step, outputs_of(step))], public))
        with np.errstate(all="ignore"):
            totals = clipped_sums(releases, supplies.call(type(step).at_site, step))
        sums |= {(number, name): (total, releases[name].bound) for name, total in totals.items()}
    return sums
