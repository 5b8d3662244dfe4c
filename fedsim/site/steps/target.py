"""A site's part in TMLE: solving fluctuations alone, or adding its sums to a pool's."""

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import count_patients
from estimators.evaluation import Evaluation
from estimators.targeting import reaching, solve
from fedsim.protocol.messages import Fluctuate, Statistic, Summaries, Target
from fedsim.site.session import Session


def target(request: Target, session: Session) -> Summaries:
    reply, stage = Summaries(), request.stage
    for number, _, estimator in session.board.estimators():
        for group, evaluation in session.groups(number, stage) if estimator == "tmle" else ():
            if stage == evaluation.outcome:
                epsilon, solved = _target_hazard(session, evaluation)
            else:
                shape = (*evaluation.shape, len(evaluation.chain.horizons))
                epsilon, done = solve(evaluation.nested_fluctuation(stage).sums, shape)
                solved = bool(done.all())
            reply.statistics["epsilon", number, evaluation.theta] = Statistic(
                epsilon, group.patients
            )
            if not solved:
                reply.notes.append("a TMLE fluctuation did not converge, or had too few patients")
    return reply


def _target_hazard(session: Session, evaluation: Evaluation) -> tuple[FloatArray, bool]:
    horizons, walk = evaluation.chain.horizons, evaluation.hazard_targeting(own_rows=True)
    epsilon, solved = np.zeros((*evaluation.shape, len(horizons), horizons[-1])), True
    for interval in reversed(range(horizons[-1])):
        later = epsilon[..., reaching(horizons, interval), interval]
        if _at_risk(evaluation, interval) < session.min_cell:
            solved = False
        else:
            later[...], done = solve(walk.fluctuation(interval).sums, later.shape)
            solved &= bool(done.all())
        walk.apply(interval, epsilon[..., interval])
    return epsilon, solved


def fluctuate(request: Fluctuate, session: Session) -> Summaries:
    reply, interval = Summaries(), request.interval
    for number, every_theta in request.epsilon.items():
        for group, evaluation in session.groups(number, request.stage):
            epsilon, patients = every_theta[evaluation.theta], group.patients
            if interval is None:
                sums = evaluation.nested_fluctuation(request.stage).sums(epsilon)
            else:
                patients = _at_risk(evaluation, interval)
                if patients < session.min_cell:
                    if patients:
                        reply.notes.append(
                            "it withholds from TMLE an interval with too few patients"
                        )
                    continue
                sums = _hazard_sums(evaluation, interval, epsilon)
            reply.statistics["sums", number, evaluation.theta] = Statistic(sums, patients)
    return reply


def _hazard_sums(evaluation: Evaluation, interval: int, epsilon: FloatArray) -> FloatArray:
    horizons, walk = evaluation.chain.horizons, evaluation.hazard_targeting(own_rows=True)
    for later in range(horizons[-1] - 1, interval, -1):
        walk.apply(later, epsilon[..., later])
    return walk.fluctuation(interval).sums(epsilon[..., reaching(horizons, interval), interval])


def _at_risk(evaluation: Evaluation, interval: int) -> int:
    return count_patients(evaluation.rows.patient[evaluation.rows.last > interval])
