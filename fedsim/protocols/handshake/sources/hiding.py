"""Fitting a layout to the disclosure rules, so that enough like events hide each one in every sum.

That takes the weights into account: an event hides only among those that weigh about as much.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.layout import Layout, Unit
from fedsim.disclosure.curves import EVENTS_BETWEEN_POINTS, CurvePoints, safe_points
from fedsim.disclosure.outcomes import (
    COMPETING_EVENT,
    EVENT,
    OutcomeCell,
    OutcomeCounts,
)
from fedsim.intake.instructions import cells_of
from fedsim.intake.setup import Setup
from fedsim.protocols.handshake.descriptions import Description


def mean_weights(known: OutcomeCounts, layout: Layout) -> tuple[tuple[str, int, int], ...]:
    """List the sites, stages and arms whose few events must not count by their own weights.

    Those are early events with a nominal risk, and the events of a site whose patients weigh so
    much more than the rest of its pool that the others' events would not hide them.
    """
    found = {
        (site, cell.stage, cell.arm)
        for cell in known.nominal_risks
        for site in layout.sites_at(layout.outcome_stage)
        if cell.stage is not None
    }
    for pool in (pool for pool in layout.pools(layout.outcome_stage) if pool.members):
        for cell, stage in ((x, x.stage) for x in known.needing_a_pool if x.stage is not None):
            weights = _weights_of_patients(pool, cell.arm)
            for site in set(known.sites_with_few(cell)) & weights.keys():
                hiding = sum(
                    known.at_least(cell, other) * _likeness(weight, weights[site])
                    for other, weight in weights.items()
                )
                # The counts are rounded down, by up to half; a small one by more.
                if hiding < known.min_cells[site] / 2 and not _is_alike(weights, site):
                    found.add((site, stage, cell.arm))
    return tuple(sorted(found))


def _is_alike(weights: Mapping[str, float], site: str) -> bool:
    return all(_likeness(weight, weights[site]) > 1 / 4 for weight in weights.values())


def variance_groups(known: OutcomeCounts, layout: Layout) -> dict[str, tuple[str, ...]]:
    """Group a pool's members so that no small cell shows in a group's own cross-products.

    Members add those up only if they have the same units in every role. That may be one site.
    """
    pooled = [site for pool in layout.pools(layout.outcome_stage) for site in pool.sites]
    cells = [x for x in known.counts if x.subgroup is None and known.has_enough(x, pooled)]
    alike: dict[tuple[tuple[int, str], ...], list[str]] = {}
    for site in pooled:
        units = tuple((stage, unit.name) for stage, unit in layout.units_of(site).items())
        alike.setdefault(units, []).append(site)
    groups = list(alike.values())
    merged: dict[str, tuple[str, ...]] = {}
    while lacking := [(x, cell) for x in groups for cell in cells if not known.has_enough(cell, x)]:
        group, cell = lacking[0]
        groups.remove(group)
        partner = min((x for x in groups if any(known.at_least(cell, y) for y in x)), key=len)
        partner += group
        merged |= dict.fromkeys(partner, tuple(sorted(partner)))
    return merged


def with_safe_curves(
    layout: Layout,
    setup: Setup,
    events: FloatArray,
    descriptions: Mapping[str, Description],
    stepwise: bool,
) -> Layout:
    """Keep only the horizons that have enough `events` between them, as `CountEventsByTime` gave
    those. A pool's sums are read apart from those of the sites that serve alone."""
    stage = layout.outcome_stage
    units = layout.units(stage)
    sums = [x for x in ([u for u in units if not u.is_pool], layout.pools(stage)) if x]
    events = np.pad(events, [(0, 0)] * 3 + [(1, 0)])
    by_sum = events if len(sums) == 2 else events.sum(axis=0, keepdims=True)
    cells = cells_of(setup.chain)
    lines, needed = [], []
    for together, counted in zip(sums, by_sum, strict=True):
        sites = [descriptions[site] for unit in together for site in unit.sites]
        min_cell = max(each.min_cell for each in sites)
        for arm, competing in sorted({(x.arms[stage], x.competing) for x in layout.estimands}):
            place = cells.index(OutcomeCell(COMPETING_EVENT if competing else EVENT, arm))
            if any(each.outcomes is None or each.outcomes[place] for each in sites):
                lines.append(counted[int(competing), arm])
                needed.append(
                    min_cell * max(EVENTS_BETWEEN_POINTS, _dilution(layout, together, arm))
                )
    chosen = CurvePoints(setup.horizons)
    if lines:
        visits = [setup.chain[each].start for each in setup.chain.followup_stages[1:]]
        chosen = safe_points(setup.horizons, np.array(lines), np.array(needed), visits)
    if not chosen.has_area:
        return replace(layout, horizons=chosen.points)
    area = setup.area_weights(stepwise)
    return replace(layout, horizons=(*chosen.points, setup.intervals), area=area)


def _dilution(layout: Layout, units: Sequence[Unit], arm: int) -> float:
    """Return how many events of a sum there are for each that could hide one of its heaviest."""
    by_site = {site: x for unit in units for site, x in _weights_of_patients(unit, arm).items()}
    rows = {site: x for unit in units for site, x in _rows_of_sites(unit, arm).items()}
    stage = layout.outcome_stage
    weighted = [x for site, x in by_site.items() if (site, stage, arm) not in layout.mean_weights]
    heaviest = max(weighted, default=0.0)
    hiding = sum(rows[site] * _likeness(weight, heaviest) for site, weight in by_site.items())
    return sum(rows.values()) / hiding


def _likeness(weight: float, of_hidden: float) -> float:
    """Return how far one event hides another: by its share of that one's variance, up to 1."""
    return min(weight / of_hidden, 1.0) ** 2 if of_hidden else 1.0


def _rows_of_sites(unit: Unit, arm: int) -> dict[str, float]:
    if not unit.members:
        return dict.fromkeys(unit.sites, unit.arm_rows[arm] / len(unit.sites))
    return {site: x.arm_rows[arm] for site, x in zip(unit.sites, unit.members, strict=True)}


def _weights_of_patients(unit: Unit, arm: int) -> dict[str, float]:
    """Return, by site, what one patient of an arm weighs in the mean over sources."""
    if not unit.members:
        return dict.fromkeys(unit.sites, unit.share / unit.arm_rows[arm])
    members = zip(unit.sites, unit.members, strict=True)
    return {site: unit.share * each.share / each.arm_rows[arm] for site, each in members}
