"""The round that turns the sites' sums into estimates."""

from dataclasses import dataclass

import numpy as np

from estimators.arrays import BoolArray
from estimators.estimand.layout import Layout
from estimators.methods.base import Solution
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.steps import Steps
from fedsim.protocols.crude.comparison import CrudeRisks, compare_with_crude, crude_steps
from fedsim.protocols.diagnostics import Diagnostic, significant
from fedsim.protocols.full.estimates.overlap import diagnose_overlap, warn_of_small_subgroups
from fedsim.protocols.full.estimates.solving import solve_estimator
from fedsim.protocols.full.estimates.steps.reach import Shortfall, SumReach, shortfalls
from fedsim.protocols.full.estimates.steps.residuals import (
    EstimatorKey,
    SumResiduals,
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
            solutions[key] = solution = solve_estimator(replies, layout, spec, estimator)
            if spec.subgroup or spec.main_effects_alone:
                continue
            if _is_outside(layout, solution).any():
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


def _is_outside(layout: Layout, solution: Solution) -> BoolArray:
    """By pair."""
    return (np.abs(layout.pairs_in(solution.theta) - 0.5) >= 0.5 + _MARGIN).any(axis=0)


def _share_outside(layout: Layout, solution: Solution) -> float:
    return float(layout.pair_shares(layout.every_unit)[_is_outside(layout, solution)].sum())


def moves_without_chosen_terms(
    setup: Setup, layout: Layout, point: PointEstimates
) -> dict[str, float]:
    """Of each θ's mean at the main horizon; or nothing, if the learner chose none."""
    plain = setup.point_analyses(layout)[-1]
    if not plain.main_effects_alone:
        return {}
    without, with_terms = (
        point.solutions[EstimatorKey(spec.number, spec.estimators[0].name)].theta[
            layout.main_positions
        ]
        for spec in (plain, setup.specs[plain.fits])
    )
    moves = zip(layout.estimands, without - with_terms, strict=True)
    return {estimand.label: float(move) for estimand, move in moves}
