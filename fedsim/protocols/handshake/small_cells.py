"""Deciding, from the sites' rounded counts, how the threshold rule for outcomes is met.

A site with a few of some outcome in an arm joins a pool that has enough. Early events that are few
in the whole study get a nominal risk. If any other outcome is, the study is refused.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from estimators.arrays import IntArray
from estimators.estimand.chain import Chain
from estimators.estimand.effects import ARM_NAMES, OUTCOME
from fedsim.disclosure.counts import FEW, about, is_small
from fedsim.disclosure.outcomes import (
    CENSORING,
    COMPETING_EVENT,
    ENDPOINTS,
    OWNER_MAY_LOWER,
    SURVIVAL,
    OutcomeCell,
    OutcomeCounts,
)
from fedsim.errors import InputError
from fedsim.intake.instructions import cells_of
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.phases import Setbacks
from fedsim.protocols.handshake.descriptions import Description
from fedsim.protocols.handshake.steps.outcomes import (
    CompareWithThreshold,
    CountOutcomes,
    ShareBlinding,
)
from fedsim.protocols.job import Job
from fedsim.study.presets import small_sites_are_pooled
from fedsim.study.timeline import timeline_of

_AMPLE_FOR_DRAWS = 4
"""Times `min_cell`. At the default of 5, a cell of that size is small in one draw of 10,000."""


def counts_by_cell(
    cells: Sequence[OutcomeCell], by_site: Mapping[str, IntArray]
) -> dict[OutcomeCell, dict[str, int]]:
    """Arrange the sites' counts by cell, for the cells that are small at some site."""
    found = {
        cell: {site: int(counts[place]) for site, counts in by_site.items()}
        for place, cell in enumerate(cells)
    }
    return {cell: counts for cell, counts in found.items() if FEW in counts.values()}


def outcome_counts(
    job: Job, descriptions: Mapping[str, Description]
) -> tuple[dict[str, Description], OutcomeCounts]:
    """Return the sites that can supply outcomes, the smallest first, and their small cells."""
    study = job.study
    sources = (each for each in descriptions.values() if each.outcomes is not None)
    takes_one_arm = study.pools(OUTCOME) and any(each.has_both_arms for each in sources)
    able = {
        site: each
        for site, each in sorted(descriptions.items(), key=lambda item: (item[1].rows, item[0]))
        if each.outcomes is not None and (each.has_both_arms or takes_one_arm)
    }
    chain = timeline_of(study).chain
    by_site = {site: each.outcomes for site, each in able.items() if each.outcomes is not None}
    counts = counts_by_cell(cells_of(chain), by_site)
    settings = study.federation
    if settings.optimizer not in ("newton", "fedavg") or settings.participation < 1:
        # Such a fit's sums may be of any few sites, so a few censorings stay out of it.
        counts = {cell: each for cell, each in counts.items() if cell.outcome != CENSORING}
    min_cells = {site: each.min_cell for site, each in able.items()}
    known = OutcomeCounts(counts, min_cells if counts else {})
    return able, replace(known, nominal_risks=_nominal_risks(known, chain, able))


def settle_small_cells(
    federation: Federation, job: Job, descriptions: Mapping[str, Description], setbacks: Setbacks
) -> OutcomeCounts:
    """Say how each small cell is hidden, or refuse the study. For any later attempt, note in
    `setbacks` the partners that each site would take with it."""
    able, known = outcome_counts(job, descriptions)
    known = _confirm(federation, known, list(able))
    # What two attempts differ by must meet the threshold too, as must a source that only some of a
    # region study's analyses have.
    leaving = setbacks.leaving_partners()
    leaving |= {*setbacks.thin, *known.unable_alone(job.optional)}
    gone = [site for site in able if site in leaving]
    remaining = [site for site in able if site not in gone]
    require_enough(known, remaining, job)
    for site in known.unable_alone(remaining):
        setbacks.partners[site] = known.with_partners([site], remaining)
    if job.study.pools(OUTCOME):
        pooled = remaining if known.counts and len(remaining) > 1 else []
    elif small_sites_are_pooled(job.study):
        pooled = known.with_partners(known.unable_alone(remaining), remaining)
    else:
        pooled = []
    return replace(known, pooled=tuple(sorted(pooled)), withdrawn=tuple(gone))


def small_cells_of_draw(
    federation: Federation,
    job: Job,
    main: OutcomeCounts,
    sources: Mapping[str, Description],
    pool: Collection[str],
) -> OutcomeCounts:
    """Say how a bootstrap draw's small cells are hidden, given the main analysis's outcome
    `sources` and their `pool`. A resample has fewer patients, so it may have more such cells."""
    cells = cells_of(timeline_of(job.study).chain)
    is_endpoint = np.array([cell.outcome in ENDPOINTS for cell in cells])
    if not any(
        is_small(np.abs(each.outcomes[is_endpoint]), _AMPLE_FOR_DRAWS * each.min_cell).any()
        for each in sources.values()
        if each.outcomes is not None and each.min_cell > 1
    ):
        return OutcomeCounts()
    replies = federation.ask(CountOutcomes(tuple(sources)), sources)
    by_site = replies.gather(CountOutcomes.outcomes)
    able = sorted(by_site, key=lambda site: (sources[site].rows, site))
    counts = {
        x: each for x, each in counts_by_cell(cells, by_site).items() if x.outcome in ENDPOINTS
    }
    known = OutcomeCounts(counts, replies.min_cells(), nominal_risks=main.nominal_risks)
    known = _confirm(federation, known, able)
    require_enough(known, able, job)
    small = known.unable_alone(able)
    if not (small and (pool or small_sites_are_pooled(job.study))):
        return known
    pooled = known.with_partners([site for site in able if site in (*pool, *small)], able)
    return replace(known, pooled=tuple(sorted(pooled)))


def require_enough(known: OutcomeCounts, sites: Sequence[str], job: Job) -> None:
    """Refuse the study if some outcome sources together have too few patients with an outcome."""
    for cell in known.too_small(sites)[:1]:
        small = [site for site in known.sites_with_few(cell) if site in sites]
        min_cell = max(known.min_cells[site] for site in small)
        together = " together" if len(small) > 1 else ""
        raise InputError(
            f"{job.about(sorted(small))}{together}: {describe_cell(cell, min_cell, job)}, so any "
            f"estimate would show those patients. {_remedy(cell, job)} {OWNER_MAY_LOWER}"
        )


def describe_cell(cell: OutcomeCell, min_cell: int, job: Job) -> str:
    """Say in a clause that a cell is small."""
    variables = job.study.variables
    timeline = timeline_of(job.study)
    what = "survive to the horizon"
    if cell.outcome != SURVIVAL:
        what = f"have {cell.outcome} in '{variables.event}' by the horizon"
    if cell.stage is not None and timeline.chain.has_visits and cell.outcome != SURVIVAL:
        link = timeline.chain[cell.stage]
        times = (job.study.entry or 0.0, *timeline.grid)
        span = f"from time {times[link.start]:g} to {times[link.stop or timeline.horizons[-1]]:g}"
        what = what.replace("by the horizon", span)
    who = "patients" if cell.stage is None else "analysed patients"
    arm = f"the {ARM_NAMES[cell.arm]} arm of '{variables.treatment}'"
    return f"fewer than {min_cell} {who} of {arm} {what}"


def _remedy(cell: OutcomeCell, job: Job) -> str:
    if cell.outcome == SURVIVAL:
        return "Choose an earlier `followup.horizon`, or add sites."
    visits = " use fewer visits," if cell.stage is not None and job.study.variables.visits else ""
    merge = " count both events as one," if cell.outcome == COMPETING_EVENT else ""
    return f"Choose a later `followup.horizon`,{visits}{merge} or add sites."


def _nominal_risks(
    known: OutcomeCounts, chain: Chain, able: Mapping[str, Description]
) -> dict[OutcomeCell, float]:
    """No mediator acts before the first visit, so a few events there need no fitted model."""
    risks = {}
    for cell in known.too_small(list(able)):
        if cell.stage is not None and cell.stage < chain.mediator_stages[0]:
            events = sum(about(known.counts[cell][x], each.min_cell) for x, each in able.items())
            patients = sum(each.arm_size(cell.arm) for each in able.values())
            risks[cell] = float(events / patients)
    return risks


def _confirm(federation: Federation, known: OutcomeCounts, sites: list[str]) -> OutcomeCounts:
    """Where several sites each have a few patients, ask whether together they have enough."""
    cells = known.too_small(sites)
    if not cells or any(len(known.sites_with_few(cell)) == 1 for cell in cells):
        return known
    asked = sorted({site for cell in cells for site in known.sites_with_few(cell)})
    federation.ask(ShareBlinding(), asked[:1]).relay(ShareBlinding.blinding, to=asked)
    replies = federation.ask(CompareWithThreshold(tuple(cells), known, asked[0]), asked)
    confirmed = (cell for cell in cells if replies.sum(CompareWithThreshold.excess, cell) > 0)
    return replace(known, confirmed=tuple(confirmed))
