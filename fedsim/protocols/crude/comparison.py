"""Comparing the risks that the sites know exactly with those on the analysis's rows and grid.

No model enters either, so a difference can only come from the grid or from the rows that lack a
measurement. That finds a fault whatever its cause.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.layout import Layout
from fedsim import limits
from fedsim.intake.setup import Setup
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.federation import Warn
from fedsim.kernel.coordinator.replies import Replies
from fedsim.kernel.steps import Steps
from fedsim.protocols.crude.steps import SumCrudeRisks, Version, compared_horizons
from fedsim.protocols.handshake.agreement import Agreement
from fedsim.study.advice import advice
from fedsim.study.presets import missed_depend_on_outcome
from fedsim.study.schema import Study

# Standard errors of the difference itself. With up to fifty correlated comparisons, that is under
# one false alarm in 300 studies.
_UNLIKELY = 4.0
# Standard errors of the risk at the horizon: a bias of this size takes a 95% interval to 92%.
# And never under a fifth of a percentage point.
_MATTERS = 0.5
_LEAST = 0.002
_FINER = 4  # the parts into which advice cuts each interval, at the least
_FINE_GRID = 24  # intervals, up to which it cuts further
_CONTRASTS = {  # of (untreated, treated)
    "difference": np.array([-1.0, 1.0]),
    "of the untreated": np.array([1.0, 0.0]),
    "of the treated": np.array([0.0, 1.0]),
}


@declare
@dataclass(frozen=True, eq=False)
class CrudeRisks:
    """The exact risks at the horizon as (arms, kinds of event), averaged over outcome sources."""

    risks: FloatArray
    variances: FloatArray


def crude_steps(agreement: Agreement, layout: Layout) -> dict[str, Steps]:
    """For each outcome source. In a pool without weights of its own, sites count by their size."""
    steps: dict[str, Steps] = {}
    for unit in layout.units(layout.outcome_stage):
        for site in unit.sites:
            ready = agreement.readiness[site]
            sizes = ready.arm_weights or ready.arm_rows
            shares = (unit.emphasis(site, arm) * sizes[arm] / unit.size(arm) for arm in (0, 1))
            steps[site] = (SumCrudeRisks(tuple(unit.share * share for share in shares)),)
    return steps


def compare_with_crude(replies: Replies, setup: Setup, study: Study, warn: Warn) -> CrudeRisks:
    risks = replies.sum(SumCrudeRisks.risks)
    variances = np.maximum(replies.sum(SumCrudeRisks.variances), 0.0)  # some have noise
    stands_out = replies.gather(SumCrudeRisks.stands_out)
    times = [setup.grid[intervals - 1] for intervals in compared_horizons(setup)]
    for version in (Version.ON_GRID, Version.AS_WEIGHTED):
        if gap := next(_gaps(study, times, risks, variances, version), None):
            sites = sorted(site for site, flags in stands_out.items() if flags[version - 1])
            where = f", clearly so at {', '.join(sites)}" * bool(sites and len(stands_out) > 1)
            cause = _of_grid(study) if version == Version.ON_GRID else _of_rows(study)
            warn(
                f"The analysis does not agree with the sites' own follow-up{where}: {gap}. {cause}",
                serious=True,
            )
    return CrudeRisks(risks[:, Version.EXACT, -1].clip(0.0, 1.0), variances[:, Version.EXACT, -1])


def _gaps(
    study: Study, times: list[float], risks: FloatArray, variances: FloatArray, version: Version
) -> Iterator[str]:
    """Those between a version and the one before it that are neither chance nor slight, from the
    horizon backwards."""
    names = [study.scale, "competing risk"]
    values = 1.0 - risks if study.scale == "survival" else risks
    seen = "on the grid" if version == Version.ON_GRID else "on the rows as it weights them"
    for at, kind, what in product(range(len(times))[::-1], range(risks.shape[-1]), _CONTRASTS):
        found = _CONTRASTS[what] @ values[..., at, kind]
        errors = np.sqrt(np.tensordot(_CONTRASTS[what] ** 2, variances[..., kind], axes=1))
        allowed = max(_UNLIKELY * errors[version, at], _MATTERS * errors[Version.EXACT, -1], _LEAST)
        if abs(found[version] - found[version - 1]) > allowed:
            yield (
                f"at time {times[at]:g}, the crude {names[kind]} {what} is "
                f"{found[Version.EXACT]:.3f} on all rows with their own times, but "
                f"{found[version]:.3f} {seen}"
            )


def _of_grid(study: Study) -> str:
    ends = [study.entry or 0.0, *study.followup.times]
    intervals = len(study.followup.grid)
    parts = min(max(_FINER, _FINE_GRID // intervals), limits.INTERVALS // intervals)
    finer = [x for span in pairwise(ends) for x in np.linspace(*span, parts + 1)[1:].tolist()]
    points = ", ".join(f"{point:.10g}" for point in dict.fromkeys(finer))
    return "The grid is too coarse for the times at which patients are censored." + (
        advice(study, "Set {}.", f"followup.grid = [{points}]") or " Add points to `followup.grid`."
    )


def _of_rows(study: Study) -> str:
    cause = "Patients who lack a measurement fare otherwise than those who stand for them."
    key = "each visit's `time`" if study.variables.visits else "`followup.landmark`"
    timing = f" If they did not live to have it, set {key} to the time by which it is measured."
    if missed_depend_on_outcome(study):
        return cause + timing
    line = 'analysis.missing_mediators = "by_outcome"'
    return cause + timing + advice(study, "If it was not taken, set {}.", line)
