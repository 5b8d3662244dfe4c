"""The first two rounds: describe the data, agree on their coding, and give out roles."""

from collections.abc import Mapping
from typing import TypeVar

from estimators.chain import EFFECTS
from fedsim.coordinator.agreement import agree_codings
from fedsim.coordinator.budget import check_budget
from fedsim.coordinator.roles import assign_roles
from fedsim.coordinator.run import Job, Run
from fedsim.errors import raise_all
from fedsim.protocol.board import Reading, Setup
from fedsim.protocol.messages import FEW, Describe, Prepare
from fedsim.study.recipes import build_recipes
from fedsim.tables.labels import fold, site_key

T = TypeVar("T")


def handshake(run: Run) -> None:
    describe(run)
    setup = agree(run)
    if run.study.federation.max_rounds == run.channel.rounds:
        several = [len(sites) > 1 for sites in run.job.wanted]
        check_budget(run, setup, several, handshake_left=1)
    prepare(run, setup)
    assign_roles(run)
    check_budget(run, setup, [len(sites) > 1 for sites in run.findings.serving.values()])


def describe(run: Run) -> None:
    sites = [site for site in run.job.sites if site not in run.findings.lost]
    run.channel.post(("reading",), reading_of(run.job))
    run.findings.descriptions = run.broadcast(Describe(), sites)


def agree(run: Run) -> Setup:
    study, descriptions = run.study, run.findings.descriptions
    raise_all(_problems(run))
    codings = agree_codings(run, {site: d for site, d in descriptions.items() if d.rows > 0})
    mediators = [column for coding in codings if coding.depth for column in coding.columns]
    binary = study.stages == 2 and len(mediators) == 1 and not mediators[0].continuous
    sizes = [d.rows for site, d in descriptions.items() if site != run.job.target]
    known = study.analysis.treatment_probability or {}
    return Setup(
        codings=codings,
        start=study.followup.landmark or 0.0,
        grid=tuple(study.followup.grid),
        intervals=len(study.followup.times),
        thetas=tuple(dict.fromkeys(theta for effect in study.effects for theta in EFFECTS[effect])),
        recipes=build_recipes(study, run.job.learners, binary, min(sizes, default=0)),
        known_treatment=by_site(known, run.job)
        if isinstance(known, dict)
        else dict.fromkeys(run.job.sites, known),
        seed=study.analysis.seed,
    )


def prepare(run: Run, setup: Setup) -> None:
    run.channel.post(("setup",), setup)
    request = Prepare(shares_models=any(run.study.pooled) or run.study.analysis.borrow)
    usable = [
        site for site, description in run.findings.descriptions.items() if description.rows > 0
    ]
    run.findings.readiness = run.broadcast(request, usable)


def reading_of(job: Job) -> Reading:
    variables, privacy = job.study.variables, job.study.privacy
    blocks = [
        sorted(variables.covariates, key=fold),
        variables.mediators,
        variables.later_mediators,
    ]
    listed = set(map(fold, variables.categorical))
    return Reading(
        target=job.target,
        treatment=variables.treatment,
        treated=variables.treated,
        event=variables.event,
        event_value=variables.event_value,
        time=tuple(variables.time_columns),
        blocks=tuple(map(tuple, blocks[: job.study.stages])),
        categorical=tuple(name for name in variables.features if fold(name) in listed),
        landmark=job.study.followup.landmark,
        date_format=job.study.data.date_format,
        min_cell=privacy.min_cell,
        allow_opaque=privacy.allow_opaque,
        allow_row_models=privacy.allow_row_models,
        dataset=job.dataset,
    )


def by_site(values: Mapping[str, T], job: Job) -> dict[str, T]:
    """Settings keyed by site, under the names that the job uses."""
    keyed = {site_key(name): value for name, value in values.items()}
    return {site: keyed[site_key(site)] for site in job.sites if site_key(site) in keyed}


def _problems(run: Run) -> list[str]:
    """Each problem once, with every site that has it."""
    sites: dict[str, list[str]] = {}
    for site, description in run.findings.descriptions.items():
        if site in run.job.optional:
            continue
        found = list(description.problems)
        too_few = description.rows == FEW and site == run.job.target
        if not found and (
            too_few
            or (description.rows == 0 and (site == run.job.target or not description.left_out))
        ):
            found.append(
                f"fewer than {description.min_cell} of its rows can be analysed. Check its data "
                "and "
                "the landmark."
            )
        for problem in found:
            sites.setdefault(problem, []).append(site)
    return [
        f"Site{'s' * (len(at) > 1)} {', '.join(at)}: {problem}" for problem, at in sites.items()
    ]
