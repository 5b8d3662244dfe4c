"""How well each source's weights carry it to the target, from rounded summaries."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from estimators.arrays import FloatArray
from estimators.cohort import history
from estimators.estimand.layout import Layout
from fedsim.intake.setup import Setup
from fedsim.kernel.coordinator.federation import Warn
from fedsim.kernel.coordinator.replies import Replies
from fedsim.protocols.diagnostics import Diagnostic, significant
from fedsim.protocols.full.estimates.steps.residuals import (
    SMALL_SUBGROUP,
    SumResiduals,
    WeightKey,
    weight_scale,
)

_LOW_SHARE = 0.15  # of a group's rows, as its effective sample size
_ROUTINE_SHARE = 0.02  # of a group's rows, whose truncation is noted but not warned of
_IMBALANCE = 0.25  # target standard deviations, beyond three standard errors of chance
# Effective patients behind the mean over sources. With fewer its interval covers too seldom; with
# more, it allows for the few who dominate one source.
_FEWEST_EFFECTIVE = 30
_WEIGHTY = 0.1  # a source's share of the mean, for its imbalance to change the answer
_DECIMALS = 2  # of the published balance


class _WeightedGroup(NamedTuple):
    spec: int
    stage: int
    unit: str
    arm: int


def diagnose_overlap(
    replies: Replies, setup: Setup, layout: Layout, warn: Warn
) -> Iterator[Diagnostic]:
    """For each group, the worst case over the pairs and θ that it serves."""
    groups: dict[_WeightedGroup, list[WeightKey]] = {}
    for key in replies.keys(SumResiduals.squared_weights):
        arm = layout.estimands[key.estimand].stages[key.stage].arm
        groups.setdefault(_WeightedGroup(key.spec, key.stage, key.unit, arm), []).append(key)
    shares = {(j, unit.name): unit.share for j in layout.stages for unit in layout.units(j)}
    variances = defaultdict[tuple[int, int, int], float](float)
    for group, keys in groups.items():
        typical = min(float(np.median(_effective_rows(replies, key))) for key in keys)
        variances[group.spec, group.stage, group.arm] += (
            shares[group.stage, group.unit] ** 2 / typical
        )
    for group, keys in sorted(groups.items()):
        is_weighty = shares[group.stage, group.unit] >= _WEIGHTY
        is_unsteady = 1 / variances[group.spec, group.stage, group.arm] < _FEWEST_EFFECTIVE
        keys.sort(key=lambda key: key.estimand)
        spec = setup.specs[group.spec]
        name = setup.suppliers[group.stage].replace("_", " ")
        rows = sum(replies.patients(SumResiduals.squared_weights, keys[0]).values())
        worst = min(float(_effective_rows(replies, key).min()) for key in keys)
        effective = min(rows, significant(worst, 3))
        counts = (replies.sum(SumResiduals.truncated, key) for key in keys if spec.truncate)
        truncated = max((int(count.max()) for count in counts), default=0)
        labels = {"estimators": spec.title, "weight": name, "site": group.unit, "arm": group.arm}
        if layout.chain.has_visits:
            link = layout.chain[group.stage]
            labels |= {"visit": link.visit, "stage": link.supplies}
        sizes = {"rows": rows, "effective_rows": effective, "truncated": truncated}
        yield Diagnostic("weights", {**labels, **sizes, "truncated_share": truncated / rows})
        if truncated > _ROUTINE_SHARE * rows or (truncated and effective < _LOW_SHARE * rows):
            warn(
                f"its {name} weights were truncated for up to {truncated} of {rows} patients in "
                f"arm {group.arm}",
                group.unit,
            )
        if effective < _LOW_SHARE * rows:
            warn(
                f"poor overlap: a few patients dominate its {name} weights, so its estimates are "
                "unstable",
                group.unit,
                serious=is_unsteady,
            )
        if group.stage == 0:
            for row in _balance(replies, layout, keys[0], rows):
                yield Diagnostic("balance", {**labels, **row})
                if abs(row["after"]) > _IMBALANCE + 3 / effective**0.5:
                    warn(
                        "poor overlap: even weighted, it differs from the target in "
                        f"'{row['column']}'",
                        group.unit,
                        serious=is_weighty,
                    )


def warn_of_small_subgroups(replies: Replies, setup: Setup, layout: Layout, warn: Warn) -> None:
    specs = setup.point_analyses(layout)
    small = dict[str, set[str]]()
    for site, flags in replies.gather(SumResiduals.small_subgroups).items():
        for each in compress(layout.subgroups, flags):
            small.setdefault(each.title, set()).add(site)
    for key in replies.keys(SumResiduals.weights):  # a pool's, from its members' coarse counts
        patients = sum(replies.patients(SumResiduals.weights, key).values())
        if (subgroup := specs[key.spec].subgroup) and 0 < patients < SMALL_SUBGROUP:
            small.setdefault(subgroup.title, set()).add(key.unit)
    for title, units in sorted(small.items()):
        warn(
            f"The subgroup {title} has fewer than {SMALL_SUBGROUP} patients in an arm at "
            f"{', '.join(sorted(units))}, so its interval and its test are rough."
        )


def _effective_rows(replies: Replies, key: WeightKey) -> FloatArray:
    """Kish's (Σw)² / Σw², for each pair."""
    total, squares = (
        replies.sum(x, key) for x in (SumResiduals.weights, SumResiduals.squared_weights)
    )
    return total**2 / squares


def _target_moments(replies: Replies, layout: Layout) -> tuple[FloatArray, FloatArray]:
    """Each covariate's mean and variance, over all of the target's sites."""
    totals = replies.gather(SumResiduals.target_covariates)
    mean = np.sum(list(totals.values()), axis=0) / layout.target_size
    squares = np.sum(list(replies.gather(SumResiduals.target_squared_deviations).values()), axis=0)
    for site, each in layout.targets.items():
        squares = squares + each.size * (totals[site] / each.size - mean) ** 2
    return mean, squares / layout.target_size


def _balance(replies: Replies, layout: Layout, key: WeightKey, rows: int) -> list[dict[str, Any]]:
    """Each covariate's distance from the target's mean, in the target's standard deviations."""
    mean, variance = _target_moments(replies, layout)
    scale = np.where(variance > 0, np.sqrt(variance), 1.0)
    unit = next(unit for unit in layout.units(0) if unit.name == key.unit)
    weights = replies.sum(SumResiduals.weights, key).item()
    weights *= weight_scale(layout, unit, layout.estimands[key.estimand].arms[0])
    before = (replies.sum(SumResiduals.covariates, key) / rows - mean) / scale
    after = (replies.sum(SumResiduals.weighted_covariates, key) / weights - mean) / scale
    return [
        {
            "column": column.name,
            "before": round(plain.item(), _DECIMALS),
            "after": round(weighted.item(), _DECIMALS),
        }
        for column, plain, weighted in zip(history(layout.columns, 0), before, after, strict=True)
    ]
