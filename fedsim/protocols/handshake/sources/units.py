"""Laying the sites that serve out as units, once their roles are settled."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from math import prod

from estimators.estimand.effects import OUTCOME, Estimand
from estimators.estimand.layout import Layout, Member, TargetSite, Unit
from fedsim import limits
from fedsim.errors import InputError
from fedsim.protocols.handshake.agreement import Agreement
from fedsim.protocols.handshake.sources.hiding import (
    mean_weights,
    variance_groups,
    with_safe_curves,
)
from fedsim.protocols.handshake.sources.roles import Roles
from fedsim.study.fields import SourceWeights
from fedsim.study.schema import Analysis
from fedsim.tables.labels import site_key


def lay_out(agreement: Agreement, roles: Roles, analysis: Analysis) -> Layout:
    setup = agreement.setup
    readiness = agreement.readiness
    targets = agreement.targets
    rows = {site: description.rows for site, description in agreement.descriptions.items()}

    def unit(name: str, sites: tuple[str, ...], share: float) -> Unit:
        arm_rows = tuple(map(sum, zip(*(readiness[x].arm_rows for x in sites), strict=True)))
        weights = tuple(map(sum, zip(*(readiness[x].arm_weights for x in sites), strict=True)))
        return Unit(name, sites, share, arm_rows, arm_weights=weights)

    def small_pool(name: str, shares: Mapping[str, float], weight: float) -> Unit:
        total = sum(shares.values())
        members = (
            Member(
                share / total if total else 1 / len(shares),
                readiness[site].arm_rows,
                readiness[site].arm_weights,
            )
            for site, share in shares.items()
        )
        return replace(unit(name, tuple(shares), weight), members=tuple(members))

    taken = [*rows, *roles.lost]
    suppliers: dict[str, tuple[Unit, ...]] = {}
    for supplier, sites in roles.serving.items():
        if supplier in roles.pooled:
            pools = {name: roles.serving[name] for name in roles.pooled}
            name = _pool_name("all", supplier, pools, taken)
            suppliers[supplier] = (unit(name, tuple(sorted(sites)), 1.0),)
        else:
            sizes = {site: agreement.descriptions[site].size for site in sites}
            shares = source_shares(analysis.weights, sizes)
            small = roles.together.get(supplier, ())
            units = [unit(site, (site,), shares[site]) for site in sites if site not in small]
            weight = sum(shares[site] for site in small)
            active = {site: shares[site] for site in roles.active(supplier)}
            if len(active) > 1:
                name = _pool_name("small", supplier, roles.together, taken)
                units.append(small_pool(name, active, weight))
            else:
                units += [unit(site, (site,), weight) for site in active]
            suppliers[supplier] = tuple(units)
    require_few_enough(setup.estimands, suppliers)
    by_stage = [suppliers[supplier] for supplier in setup.suppliers]
    # U tells the target and every unit apart; V only the units on either side of its block.
    chain = setup.chain
    site_classes = {0: _site_classes(by_stage, rows, targets)}
    for stage, *_ in chain.legs[1:]:
        site_classes[chain[stage].depth] = _site_classes(by_stage[stage - 1 : stage + 1], rows)
    outcome_pool = [site for unit in suppliers[OUTCOME] if unit.is_pool for site in unit.sites]
    min_cell = max(each.min_cell for each in agreement.descriptions.values())
    # A draw needs no curve, but the paper's forests are fitted to all horizons at once.
    has_curves = analysis.curves and (setup.resample is None or agreement.reading.paper_preset)
    layout = Layout(
        chain=chain,
        estimands=setup.estimands,
        suppliers=suppliers,
        horizons=setup.horizons if has_curves else setup.horizons[-1:],
        columns=setup.columns,
        site_classes=site_classes,
        targets={x: TargetSite(rows[x], readiness[x].total_weight or rows[x]) for x in targets},
        has_missed=any(readiness[site].has_missed for site in roles.sources),
        hazard_terms=agreement.common.terms.of(chain[-1].model("hazard")).chosen,
        is_blurred=not agreement.reading.verbatim and min_cell > 1,
        pool_laws=agreement.common.pool_laws(setup, outcome_pool),
    )
    known = agreement.common.outcomes
    layout = replace(
        layout,
        mean_weights=mean_weights(known, layout),
        variance_groups=variance_groups(known, layout),
    )
    if agreement.common.events is None:
        return layout
    on_grid = all(readiness[site].events_on_grid for site in roles.serving[OUTCOME])
    return with_safe_curves(layout, setup, agreement.common.events, agreement.descriptions, on_grid)


def require_few_enough(
    estimands: Collection[Estimand], suppliers: Mapping[str, tuple[Unit, ...]]
) -> None:
    if len(estimands) * prod(map(len, suppliers.values())) > limits.ESTIMATES:
        raise InputError(
            f"The sources form over {limits.ESTIMATES:,} estimates, the limit. Use fewer sources "
            "or `analysis.effects`, or pool one side."
        )


def _pool_name(
    which: str, supplier: str, pools: Mapping[str, tuple[str, ...]], taken: Collection[str]
) -> str:
    """Pools of the same sites have one name, and so share their models."""
    alike = len(set(map(frozenset, pools.values()))) == 1
    name = f"{which} sources" if alike else f"{which} {supplier} sources"
    return f"{name} (pooled)" if name in taken else name


def _site_classes(
    stages: list[tuple[Unit, ...]], rows: Mapping[str, int], targets: Collection[str] = ()
) -> dict[str, int]:
    """Sites share a class if neither a unit nor the target tells them apart.

    The reference is the class that is only in the target, or else the largest.
    """
    units_of: dict[str, set[str]] = {site: set() for site in targets}
    for unit in (unit for units in stages for unit in units):
        for site in unit.sites:
            units_of.setdefault(site, set()).add(unit.name)
    classes: dict[tuple[frozenset[str], bool], list[str]] = {}
    for site in sorted(units_of):
        classes.setdefault((frozenset(units_of[site]), site in targets), []).append(site)

    def rank(sites: list[str]) -> tuple[bool, int]:
        return bool(units_of[sites[0]]), -sum(rows[site] for site in sites)

    ordered = sorted(classes.values(), key=rank)
    return {site: number for number, sites in enumerate(ordered) for site in sites}


def source_shares(weights: SourceWeights, rows: Mapping[str, float]) -> dict[str, float]:
    if weights == "uniform" or len(rows) == 1:
        raw = dict.fromkeys(rows, 1.0)
    elif weights == "size":
        raw = {site: float(count) for site, count in rows.items()}
    else:
        given = {site_key(name): weight for name, weight in weights.items()}
        raw = {site: given.get(site_key(site), 0.0) for site in rows}
    if not sum(raw.values()):
        raise InputError("`analysis.weights` is zero for every source that can serve. Raise one.")
    return {site: weight / sum(raw.values()) for site, weight in raw.items()}
