"""Who serves at each stage of the chain, and why the others do not."""

from math import prod

from estimators.chain import Chain
from fedsim import limits
from fedsim.coordinator.run import Run, naming, role
from fedsim.errors import InputError
from fedsim.protocol.board import Plan
from fedsim.tables.labels import site_key

POOL = "all sources"


def assign_roles(run: Run) -> None:
    findings = run.findings
    for stage, wanted in enumerate(run.job.wanted):
        findings.serving[stage] = tuple(site for site in wanted if site not in findings.lost)
        for site in findings.serving[stage]:
            readiness = findings.readiness.get(site)
            if readiness is None:
                description = findings.descriptions[site]
                few = f"fewer than {description.min_cell} of its rows can be analysed"
                reason = description.problems[0].split(". ")[0] if description.problems else few
            else:
                reason = (readiness.in_pool if run.study.pooled[stage] else readiness.alone)[stage]
            if reason:
                leave_out(run, site, stage, reason)
        if run.study.pooled[stage]:
            _check_pool(run, stage)
    require_sources(run)


def leave_out(run: Run, site: str, stage: int, reason: str) -> None:
    run.findings.left_out[site, stage] = reason
    run.findings.serving[stage] = tuple(s for s in run.findings.serving[stage] if s != site)


def require_sources(run: Run) -> None:
    for stage, sites in reversed(run.findings.serving.items()):
        if not sites:
            reasons = [
                f"- {s}: {why}" for (s, at), why in run.findings.left_out.items() if at == stage
            ]
            reasons += [f"- {site}: it was lost" for site in run.findings.lost]
            raise InputError(
                f"No site can serve as {_source(run, stage)}:\n" + "\n".join(reasons) + "\n"
                "A source needs both arms, enough patients at each level of the mediator, and "
                "follow-up to the horizon. Use larger sites, coarser levels or an earlier horizon, "
                'or pool small sites with `analysis.pooling = "both"`.'
            )


def describe_exclusions(run: Run) -> list[str]:
    roles: dict[tuple[str, str], list[str]] = {}
    for (site, stage), reason in run.findings.left_out.items():
        roles.setdefault((site, reason), []).append(_source(run, stage))
    sites: dict[str, list[str]] = {}
    for (site, reason), sources in roles.items():
        sites.setdefault(f"is left out as {' and as '.join(sources)}: {reason}.", []).append(site)
    return [f"{naming(named)} {text}" for text, named in sites.items()]


def _source(run: Run, stage: int) -> str:
    name = role(stage, run.study.stages).replace("_", " ")
    return f"{'an' if name == 'outcome' else 'a'} {name} source"


def _check_pool(run: Run, stage: int) -> None:
    """A pool of one must be able to serve alone. Any pool needs a site with both arms."""
    members = {site: run.findings.readiness[site] for site in run.findings.serving[stage]}
    randomised = any(min(readiness.arm_rows) for readiness in members.values())
    for site, readiness in members.items():
        if readiness.alone[stage] and (len(members) == 1 or not randomised):
            leave_out(run, site, stage, readiness.alone[stage])
        elif not min(readiness.arm_rows):
            run.remark("it has one arm only, so pooling compares it with other sites", site)


def post_plan(run: Run) -> None:
    setup, serving = run.board.setup, run.findings.serving
    members: dict[str, tuple[str, ...]] = {}
    stages = []
    for stage, sites in serving.items():
        units = (
            {site: (site,) for site in sites}
            if not run.is_pooled(stage)
            else {_pool_name(run, stage): tuple(sorted(sites))}
        )
        members |= units
        stages.append(tuple(units))
    if len(setup.thetas) * prod(map(len, stages)) > limits.CELLS:
        raise InputError(
            f"The sources form over {limits.CELLS:,} estimates, the limit. Use fewer sources or "
            "`analysis.effects`, or pool one side."
        )
    site_classes = [_site_classes(run, stages, members, depth) for depth in range(len(stages))]
    arm_rows = {
        unit: [sum(run.findings.readiness[site].arm_rows[arm] for site in sites) for arm in (0, 1)]
        for unit, sites in members.items()
    }
    chain = Chain(
        columns=setup.columns,
        stages=tuple(stages),
        shares=tuple(_shares(run, units) for units in stages),
        thetas=setup.thetas,
        horizons=tuple(
            range(1 if run.study.analysis.curves else setup.intervals, setup.intervals + 1)
        ),
        classes=tuple(
            {
                unit: tuple(sorted({of[s] for s in sites if s in of}))
                for unit, sites in members.items()
            }
            for of in site_classes
        ),
        arm_rows={unit: (rows[0], rows[1]) for unit, rows in arm_rows.items()},
        target_rows=run.findings.descriptions[run.job.target].rows,
    )
    run.channel.post(("plan",), Plan(chain, members, tuple(site_classes)))


def _pool_name(run: Run, stage: int) -> str:
    pools = {frozenset(sites) for j, sites in run.findings.serving.items() if run.is_pooled(j)}
    name = POOL if len(pools) == 1 else f"all {role(stage, run.study.stages)} sources"
    return f"{name} (pooled)" if name in run.job.sites else name


def _site_classes(
    run: Run, stages: list[tuple[str, ...]], members: dict[str, tuple[str, ...]], depth: int
) -> dict[str, int]:
    """Sites that no unit tells apart share a class. The reference is the target, or the largest."""
    units = [
        unit for units in (stages[depth - 1 : depth + 1] if depth else stages) for unit in units
    ]
    classes: dict[frozenset[str], list[str]] = {}
    for site in sorted({site for unit in units for site in members[unit]}):
        classes.setdefault(frozenset(u for u in units if site in members[u]), []).append(site)
    rows = {site: description.rows for site, description in run.findings.descriptions.items()}
    ordered = sorted(classes.values(), key=lambda sites: -sum(rows[site] for site in sites))
    ordered = ordered if depth else [[run.job.target], *ordered]
    return {site: number for number, sites in enumerate(ordered) for site in sites}


def _shares(run: Run, units: tuple[str, ...]) -> tuple[float, ...]:
    scheme = run.study.analysis.weights
    if scheme == "uniform" or len(units) == 1:
        raw = [1.0] * len(units)
    elif scheme == "size":
        raw = [float(run.findings.descriptions[site].rows) for site in units]
    else:
        given = {site_key(name): weight for name, weight in scheme.items()}
        raw = [given.get(site_key(site), 0.0) for site in units]
    if not sum(raw):
        raise InputError("`analysis.weights` is zero for every source that can serve. Raise one.")
    return tuple(weight / sum(raw) for weight in raw)
