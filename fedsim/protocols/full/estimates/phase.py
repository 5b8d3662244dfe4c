"""The round that turns the sites' sums into estimates."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import BoolArray
from estimators.estimand.layout import Layout
from estimators.methods.base import Estimator, Solution, StageSums
from estimators.methods.specification import Specification
from fedsim.errors import InputError
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.steps import Steps
from fedsim.protocols.crude.comparison import CrudeRisks, compare_with_crude, crude_steps
from fedsim.protocols.diagnostics import Diagnostic, significant
from fedsim.protocols.full.estimates.overlap import diagnose_overlap, warn_of_small_subgroups
from fedsim.protocols.full.estimates.steps.reach import Shortfall, SumReach, shortfalls
from fedsim.protocols.full.estimates.steps.residuals import (
    EstimatorKey,
    ResidualKey,
    SumResiduals,
    leads_to_visit,
)
from fedsim.protocols.full.estimates.steps.slopes import SumSlopes
from fedsim.protocols.handshake.agreement import Agreement
from fedsim.study.schema import Study

ESTIMATION_STEPS = [SumResiduals]
_NOTABLE_SHARE = 0.05  # of the mean over sources. Among many small ones, chance takes a few beyond
_MARGIN = 0.05  # outside [0, 1]; chance takes a one-step estimate near 0 or 1 a little beyond


@declare
@dataclass(frozen=True, eq=False)
class PointEstimates:
    solutions: dict[EstimatorKey, Solution]
    diagnostics: tuple[Diagnostic, ...]
    shortfalls: dict[int, Shortfall]
    crude: CrudeRisks | None  # none in a bootstrap draw


def estimate(
    federation: Federation, agreement: Agreement, layout: Layout, study: Study
) -> PointEstimates:
    setup = agreement.setup
    diagnose = setup.resample is None
    steps: Steps = (SumResiduals(diagnose),)
    has_sandwich = any(each.has_sandwich for spec in setup.specs for each in spec.estimators)
    if diagnose and has_sandwich:
        steps += (SumSlopes(),)
    if diagnose and any(spec.allows_for_extrapolation for spec in setup.specs):
        steps += (SumReach(),)
    of_crude = crude_steps(agreement, layout) if diagnose else {}
    replies = federation.ask_each({site: steps + of_crude.get(site, ()) for site in layout.sites})
    crude = compare_with_crude(replies, setup, study, federation.warn) if diagnose else None
    for slope in replies.keys(SumSlopes.slopes):
        replies.relay(SumSlopes.slopes, slope, to=[str(slope.model.unit)])
    whose = "For some sources," if len(layout.sources) > 1 else "The estimator"
    solutions = {}
    diagnostics = []
    for spec in setup.point_analyses(layout):
        for estimator in spec.estimators:
            key = EstimatorKey(spec.number, estimator.name)
            solutions[key] = solution = _solve(replies, layout, spec, estimator)
            if spec.subgroup or spec.main_effects_alone:
                continue
            if _is_outside(solution).any():
                federation.warn(
                    f"{whose} {estimator.name} puts a probability well outside [0, 1]. "
                    "Weights are extreme or models extrapolate, so do not rely on it.",
                    serious=_share_outside(layout, solution) > _NOTABLE_SHARE,
                )
            if estimator.targeted and not spec.imputation:
                largest = significant(solution.largest_correction, 2)
                row = {"split": spec.split, "largest_mean_influence": largest}
                diagnostics.append(Diagnostic("targeting", row))
    if diagnose:
        diagnostics += diagnose_overlap(replies, setup, layout, federation.warn)
        warn_of_small_subgroups(replies, setup, layout, federation.warn)
    return PointEstimates(solutions, tuple(diagnostics), shortfalls(replies), crude)


def _is_outside(solution: Solution) -> BoolArray:
    """By pair."""
    return (np.abs(solution.theta - 0.5) >= 0.5 + _MARGIN).any(axis=(0, -1))


def _share_outside(layout: Layout, solution: Solution) -> float:
    return float(layout.pair_shares(layout.every_unit)[_is_outside(solution)].sum())


def moves_without_chosen_terms(
    setup: Setup, layout: Layout, point: PointEstimates
) -> dict[str, float]:
    """Of each θ's mean at the main horizon; or nothing, if the learner chose none."""
    plain = setup.point_analyses(layout)[-1]
    if not plain.main_effects_alone:
        return {}
    without, with_terms = (
        point.solutions[EstimatorKey(spec.number, spec.estimators[0].name)].theta[..., -1]
        for spec in (plain, setup.specs[plain.fits])
    )
    shares = layout.pair_shares(layout.every_unit)
    moves = zip(layout.estimands, without - with_terms, strict=True)
    return {estimand.label: float(np.vdot(shares, move)) for estimand, move in moves}


def _solve(replies: Replies, layout: Layout, spec: Specification, estimator: Estimator) -> Solution:
    size = layout.target_size
    if spec.subgroup:
        size = float(replies.sum(SumResiduals.subgroup_size, spec.number))
    plug_in = replies.sum(SumResiduals.plug_in, EstimatorKey(spec.number, estimator.name)) / size
    sums = {
        stage: StageSums(*np.zeros((2 + leads_to_visit(layout, stage), *plug_in.shape)))
        for stage in estimator.summed_stages(spec)
    }
    units = {stage: {unit.name: unit for unit in layout.units(stage)} for stage in sums}
    for key in replies.keys(SumResiduals.weights):
        if key.spec == spec.number and key.stage in sums:
            own = layout.select(key.stage, units[key.stage][key.unit])
            residuals = replies.sum(SumResiduals.residuals, ResidualKey(estimator.name, key))
            sums[key.stage].residuals[key.estimand][own] = residuals
            sums[key.stage].weights[key.estimand][own] = replies.sum(SumResiduals.weights, key)
            if (passing := sums[key.stage].passing) is not None:
                passing[key.estimand][own] = replies.sum(SumResiduals.passing, key)
    if spec.subgroup:
        for each in sums.values():
            _keep_withheld_finite(each)
    with np.errstate(all="ignore"):
        solution = estimator.solve(spec, size, plug_in, sums)
    if not np.isfinite(solution.theta).all():
        raise InputError(
            f"The {estimator.name} estimate is not finite: the sources do not overlap with the "
            "target. Use fewer `variables.covariates`, or truncated weights."
        )
    return solution


def _keep_withheld_finite(sums: StageSums) -> None:
    """The pairs of a source that withholds a subgroup are not reported, but are divided by."""
    withheld = sums.weights == 0
    sums.weights[withheld] = 1.0
    if sums.passing is not None:
        sums.passing[withheld] = 1.0
