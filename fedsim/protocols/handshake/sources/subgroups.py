"""Which subgroups a study asks for, and which of them the sites can serve."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate

from estimators.estimand.layout import Layout
from estimators.estimand.subgroup import Subgroup
from fedsim import limits
from fedsim.disclosure.outcomes import OutcomeCounts
from fedsim.errors import InputError
from fedsim.intake.setup import Coding, Setup
from fedsim.kernel.coordinator.federation import Warn
from fedsim.protocols.handshake.readiness import Readiness
from fedsim.tables.labels import fold


def subgroups_of(names: Sequence[str], codings: Sequence[Coding]) -> tuple[Subgroup, ...]:
    starts = accumulate((len(coding.columns) for coding in codings), initial=0)
    coded = {fold(x.name): (x, start) for x, start in zip(codings, starts, strict=False)}
    found: list[Subgroup] = []
    for name in dict.fromkeys(map(fold, names)):
        coding, start = coded.get(name, (None, 0))
        if coding is None or (coding.levels is not None and len(coding.levels) < 2):
            raise InputError(
                f"`analysis.subgroups` names '{name}', which has only one value that enough "
                "patients share. Remove it."
            )
        if coding.levels is None:
            raise InputError(
                f"`analysis.subgroups` names '{coding.name}', which is continuous. List it under "
                "`variables.categorical`, or put it in bands under [derive], with `cuts`."
            )
        stop = start + len(coding.columns)
        found += [Subgroup(coding.name, x, start, stop, n) for n, x in enumerate(coding.levels)]
    if len(found) > limits.SUBGROUPS:
        raise InputError(
            f"`analysis.subgroups` gives {len(found)} subgroups, and the limit is "
            f"{limits.SUBGROUPS}. Name fewer columns, or merge levels with `recode`."
        )
    return tuple(found)


def with_subgroups(
    layout: Layout,
    setup: Setup,
    readiness: Mapping[str, Readiness],
    known: OutcomeCounts,
    warn: Warn,
) -> Layout:
    """Those that the target and some source in each role can serve. A bootstrap draw has none."""
    if not setup.subgroups or setup.resample is not None:
        return layout
    return replace(layout, subgroups=tuple(_served(layout, setup, readiness, known, warn)))


def _served(
    layout: Layout,
    setup: Setup,
    readiness: Mapping[str, Readiness],
    known: OutcomeCounts,
    warn: Warn,
) -> Iterator[Subgroup]:
    cause = "too few patients are in it, or set it apart from the others"
    suppressed = _with_small_cells(layout, setup, readiness, known)
    for number, subgroup in enumerate(setup.subgroups):
        if not any(readiness[site].subgroups[number] for site in layout.targets):
            warn(f"The subgroup {subgroup.title} has no estimate: in the target, {cause}.")
            continue
        withheld = {site for site in layout.sites if not readiness[site].subgroups[number]}
        where = f"at {', '.join(sorted(withheld))}, {cause}"
        if not setup.specs[0].normalize:
            withheld = _with_their_pools(withheld, layout)
        subgroup = replace(subgroup, withheld_by=tuple(sorted(withheld)))
        needed = [layout.targets, *map(layout.sites_at, layout.stages)]
        if not all(subgroup.is_served_by(tuple(sites)) for sites in needed):
            warn(f"The subgroup {subgroup.title} has no estimate: {where}.")
            continue
        if number in suppressed:
            warn(f"The subgroup {subgroup.title} has no estimate: {suppressed[number]}.")
            continue
        if withheld:
            others = "sites" if withheld & layout.targets.keys() else "sources"
            warn(f"The subgroup {subgroup.title} rests on the other {others}: {where}.")
        yield subgroup


def _with_small_cells(
    layout: Layout, setup: Setup, readiness: Mapping[str, Readiness], known: OutcomeCounts
) -> dict[int, str]:
    """Say, by its number, why a subgroup's sums would rest on a few patients with some outcome.

    No source is left out for that, which would select sources by their outcomes. A further level
    goes with any that is suppressed, since the whole less the other levels would give it.
    """
    stage = layout.outcome_stage
    alone = [unit.name for unit in layout.units(stage) if not unit.is_pool]
    found: dict[int, str] = {}
    for cell in known.counts:
        if (number := cell.subgroup) is None:
            continue
        for sites in (alone, *(pool.sites for pool in layout.pools(stage))):
            if not known.has_enough(cell, [x for x in sites if readiness[x].subgroups[number]]):
                found[number] = f"too few of an arm's patients in it have {cell.outcome}"
    for variable in {setup.subgroups[number].variable for number in found}:
        levels = [n for n, each in enumerate(setup.subgroups) if each.variable == variable]
        if others := [number for number in levels if number not in found]:  # the largest first
            found[others[-1]] = "with it, a level with too few outcomes could be had by subtraction"
    return found


def _with_their_pools(sites: set[str], layout: Layout) -> set[str]:
    """Weights that are not normalised need the whole of a pool, and of a class of U."""
    pools = [set(pool.sites) for stage in layout.stages for pool in layout.pools(stage)]
    classes = layout.site_classes[0]
    pools += [{x for x in classes if classes[x] == number} for number in set(classes.values())]
    wider = sites.union(*(pool for pool in pools if pool & sites))
    return sites if wider == sites else _with_their_pools(wider, layout)
