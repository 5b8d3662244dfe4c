"""The one-shot protocol: the target gives its mean, and then each source answers once."""

import numpy as np

from estimators.covariance import assemble, unpack
from estimators.inference.estimate import Thetas
from estimators.oneshot import combine
from fedsim.coordinator.roles import post_plan
from fedsim.coordinator.run import Run
from fedsim.protocol.messages import AnswerOnce


def ask_once(run: Run) -> None:
    post_plan(run)
    chain, plan = run.board.chain, run.board.plan
    target = run.broadcast(AnswerOnce(None), [run.job.target])[run.job.target].statistics
    mean = target["mean",].values
    answers = {
        site: r.statistics for site, r in run.broadcast(AnswerOnce(mean), run.sources).items()
    }
    projections = np.array([answers[site]["projection",].values for site in chain.stages[0]])
    slopes = np.array([answers[site]["slopes",].values for site in chain.stages[1]])
    theta, loadings, through_target = combine(chain, slopes, projections, mean)
    blocks = [([through_target], target["covariance",].values)]
    for site, answer in answers.items():
        blocks.append(
            ([loadings[stage, site] for stage in plan.places(site)], unpack(answer["gram",].values))
        )
    covariance = assemble(chain.size, blocks)
    run.estimates = {
        "oneshot": Thetas(chain.thetas, chain.shape[::-1], chain.vector(theta), covariance)
    }
    run.remark(
        "The one-shot protocol gives its own estimator in place of `analysis.estimators`. It "
        "assumes that survival is linear in an agreed basis of covariates and mediators, and that "
        "the mediators' mean is linear in a basis of covariates. No weights correct it if not."
    )
