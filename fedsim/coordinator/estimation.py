"""The round that turns the sites' sums into estimates."""

import numpy as np

from estimators.influence import combine
from fedsim.coordinator.overlap import diagnose_overlap
from fedsim.coordinator.run import Run
from fedsim.errors import InputError
from fedsim.protocol.messages import Total


def estimate(run: Run) -> None:
    board, chain = run.board, run.board.chain
    _check_printed_ipcw(run)
    replies = run.broadcast(Total(), [run.job.target, *run.sources])
    for number, recipe, estimator in board.estimators():
        plug_in = replies[run.job.target].statistics["plug_in", number, estimator].values
        sums = {stage: np.zeros((2, *plug_in.shape)) for stage in recipe.weighted_stages(estimator)}
        for site in run.sources:
            places = board.plan.places(site)
            for key, statistic in replies[site].statistics.items():
                if key[:3] == ("sums", number, estimator):
                    stage, theta = key[3:]
                    sums[stage][:, theta, *chain.select(stage, places[stage])] += statistic.values
        with np.errstate(all="ignore"):
            solution = combine(estimator, recipe, chain, plug_in, sums)
        if not np.isfinite(solution.theta).all():
            raise InputError(
                f"The {estimator} estimate is not finite: the sources do not overlap with the "
                "target. Use the auto preset, or fewer covariates."
            )
        if not -0.05 < solution.theta.min() <= solution.theta.max() < 1.05:
            run.remark(
                f"For some sources, {estimator} puts survival well outside [0, 1]. Weights are "
                "extreme or models extrapolate, so do not rely on it."
            )
        if estimator == "tmle":
            run.diagnose("targeting", split=recipe.split, largest_mean_influence=solution.equation)
        run.findings.solutions[number, estimator] = solution
    diagnose_overlap(run, replies)


def _check_printed_ipcw(run: Run) -> None:
    outcome = run.board.chain.outcome_stage
    for number, recipe, estimator in run.board.estimators():
        for unit in run.board.chain.stages[outcome] if estimator == "ipcw" else ():
            fixed = run.board[number, "censoring", outcome, unit][0].pieces.fixed
            if recipe.printed_ipcw and (fixed == 1).any():
                raise InputError(
                    f"Site {unit}: nobody is followed past the horizon, so IPCW as printed is 0/0. "
                    'Set `analysis.ipcw = "tie_safe"`.'
                )
