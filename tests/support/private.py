"""Private analyses of the small cohorts."""

from dataclasses import replace

from fedsim.api import analyze_deployment, deployment_from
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
