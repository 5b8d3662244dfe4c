"""Its two rounds: the target gives its mean, and then each source answers once."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.layout import Layout
from estimators.inference.estimate import JointEstimate
from estimators.methods.lack_of_fit import lack_of_fit
from estimators.methods.oneshot import OneShot, OneShotSolution, combine
from estimators.variance.covariance import (
    Loading,
    OwnProducts,
    assemble,
    unpack,
    with_pairs_by_means,
)
from fedsim.kernel.coordinator.federation import Federation, Warn
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.steps import Gathered, Steps
from fedsim.protocols.crude.comparison import CrudeRisks, compare_with_crude, crude_steps
from fedsim.protocols.handshake.agreement import Agreement
from fedsim.protocols.oneshot.steps import (
    FALSE_ALARMS,
    MAY_BE_BIASED,
    MEDIATOR_STAGE,
    OUTCOME_STAGE,
    AnswerOnce,
    SummarizeTarget,
)
from fedsim.study.schema import Study


class Solved(NamedTuple):
    solution: OneShotSolution
    answers: Replies


def ask_once(
    federation: Federation, agreement: Agreement, layout: Layout, study: Study
) -> tuple[dict[str, JointEstimate], CrudeRisks]:
    solved = solve_once(federation, layout, crude_steps(agreement, layout))
    federation.warn(
        "The one-shot protocol gives its own estimator in place of `analysis.estimators`. It "
        "assumes that survival is linear in an agreed basis of covariates and mediators, and that "
        "the mediators' mean is linear in a basis of covariates. No weights correct it if not, "
        "but the sites test the fit."
    )
    _test_fit(solved.answers, federation.warn)
    joint = JointEstimate.of(
        layout, layout.vector(solved.solution.theta), _covariance(layout, solved)
    )
    return {OneShot.name: joint}, compare_with_crude(
        solved.answers, agreement.setup, study, federation.warn
    )


def _test_fit(answers: Replies, warn: Warn) -> None:
    is_tested = bool(answers.keys(AnswerOnce.score_sums))
    if is_tested and lack_of_fit(answers.sum(AnswerOnce.score_sums)) < FALSE_ALARMS:
        warn(
            "Over all sources, a mediator's effect on survival varies with the covariates in a way "
            f"that the one-shot basis does not fit, {MAY_BE_BIASED}.",
            serious=True,
        )


def solve_once(federation: Federation, layout: Layout, further: Mapping[str, Steps]) -> Solved:
    """`further` has, by source, any steps to go with its one answer."""
    federation.publish(layout)
    summary = federation.ask(SummarizeTarget(), layout.targets)
    by_site = summary.gather(SummarizeTarget.mean)
    means = np.array([by_site[site] for site in layout.targets])
    shares = np.array([each.size for each in layout.targets.values()]) / layout.target_size
    mean = shares @ means
    between = (means - mean).T * shares @ (means - mean) / layout.target_size
    for key in summary.keys(SummarizeTarget.spread):
        summary.relay(SummarizeTarget.spread, key, to=layout.sources)
    step = AnswerOnce(mean, between)
    answers = federation.ask_each({x: (step, *further.get(x, ())) for x in layout.sources})
    projections = _by_arm(answers, AnswerOnce.projection, layout.sites_at(MEDIATOR_STAGE))
    main = _by_arm(answers, AnswerOnce.slopes, layout.sites_at(OUTCOME_STAGE))
    slopes = np.repeat(main, len(layout.horizons), axis=2)
    for arm in answers.keys(AnswerOnce.earlier_slopes):
        slopes[:, arm, :-1] = answers.sum(AnswerOnce.earlier_slopes, arm)
    return Solved(combine(layout, slopes, projections), answers)


def _by_arm(answers: Replies, output: Gathered[int], sites: list[str]) -> FloatArray:
    """(sites, arms, anything), with zeros for an arm that no θ needs."""
    sent = answers.gather_all(output)
    zeros = np.zeros_like(next(iter(sent[sites[0]].values())))
    return np.array([[sent[site].get(arm, zeros) for arm in (0, 1)] for site in sites])


def _covariance(layout: Layout, solved: Solved) -> FloatArray:
    solution, answers = solved
    earlier = solution.through_earlier
    with_earlier = answers.gather(AnswerOnce.with_earlier)
    target = solution.through_target
    products = [OwnProducts(target, np.eye(target.width), np.zeros((target.width, earlier.width)))]
    for site, gram in answers.gather(AnswerOnce.influence).items():
        loading = _side_by_side([solution.through_sources[j][site] for j in layout.units_of(site)])
        cross = with_earlier.get(site, np.zeros((loading.width, earlier.width)))
        products.append(OwnProducts(loading, unpack(gram), cross))
    total = answers.sum(AnswerOnce.earlier_influence) if earlier.width else np.zeros(0)
    if not answers.keys(AnswerOnce.means_with_earlier):
        return assemble(layout.size, products, [earlier], unpack(total))
    of_means = _side_by_side([_on_means(layout, solution, stage) for stage in layout.stages])
    cross = answers.sum(AnswerOnce.means_with_earlier)
    products.append(OwnProducts(of_means, np.zeros((of_means.width,) * 2), cross))
    return with_pairs_by_means(assemble(layout.size, products, [earlier], unpack(total)), layout)


def _on_means(layout: Layout, solution: OneShotSolution, stage: int) -> Loading:
    """How a source's terms, times its share, move the means. It is the same for every source."""
    unit = max(layout.units(stage), key=lambda each: each.share)
    loading = solution.through_sources[stage][unit.name]
    assert loading.matrix is not None
    is_mean = loading.positions >= layout.pair_count
    return Loading(loading.positions[is_mean], loading.matrix[is_mean] / unit.share)


def _side_by_side(loadings: list[Loading]) -> Loading:
    from scipy.linalg import block_diag

    positions = np.concatenate([loading.positions for loading in loadings])
    return Loading(positions, block_diag(*(loading.matrix for loading in loadings))).sorted()
