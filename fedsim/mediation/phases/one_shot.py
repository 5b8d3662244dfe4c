"""The one-shot protocol: the target gives its mean, and then each source answers once."""

import numpy as np

from estimators.arrays import FloatArray
from estimators.covariance import assemble, unpack
from estimators.inference.estimate import JointEstimate
from estimators.layout import Layout
from estimators.methods.oneshot import OneShot, combine
from fedsim.kernel.federation import Federation
from fedsim.kernel.replies import Replies
from fedsim.kernel.steps import Gathered, Step
from fedsim.mediation.steps.answer_once import (
    MEDIATOR_STAGE,
    OUTCOME_STAGE,
    AnswerOnce,
    SummarizeTarget,
)

ONE_SHOT_STEPS: list[type[Step]] = [SummarizeTarget, AnswerOnce]


def ask_once(federation: Federation, layout: Layout) -> dict[str, JointEstimate]:
    federation.publish(layout)
    summary = federation.ask(SummarizeTarget(), [layout.target])
    mean = summary.gather(SummarizeTarget.mean)[layout.target]
    answers = federation.ask(AnswerOnce(mean), layout.sources)
    projections = _by_arm(answers, AnswerOnce.projection, layout.sites_at(MEDIATOR_STAGE))
    slopes = _by_arm(answers, AnswerOnce.slopes, layout.sites_at(OUTCOME_STAGE))
    solution = combine(layout, slopes, projections, mean)
    of_target = summary.gather(SummarizeTarget.covariance)[layout.target]
    blocks = [([solution.through_target], unpack(of_target))]
    for site, influence in answers.gather(AnswerOnce.influence).items():
        loadings = [solution.through_sources[stage][site] for stage in layout.units_of(site)]
        blocks.append((loadings, unpack(influence)))
    federation.warn(
        "The one-shot protocol gives its own estimator in place of `analysis.estimators`. It "
        "assumes that survival is linear in an agreed basis of covariates and mediators, and that "
        "the mediators' mean is linear in a basis of covariates. No weights correct it if not."
    )
    return {OneShot.name: JointEstimate.of(layout, solution.theta, assemble(layout.size, blocks))}


def _by_arm(answers: Replies, output: Gathered[int], sites: list[str]) -> FloatArray:
    """(sites, arms, anything), with zeros for an arm that no θ needs."""
    sent = answers.gather_all(output)
    zeros = np.zeros_like(next(iter(sent[sites[0]].values())))
    return np.array([[sent[site].get(arm, zeros) for arm in (0, 1)] for site in sites])
