"""A small study on made-up rows, with the roles and the methods of a proposed one."""

import numpy as np
import pandas as pd

from fedsim.protocols.job import Job
from fedsim.study.data import DataSettings
from fedsim.study.schema import Followup, Network, Study, Variables, Visit

ALIKE = 3
"""A made-up job keeps this many other sites with the same roles, so its large totals stay large."""

_PATIENTS = 400  # at each site: enough of every outcome in each arm for it to serve alone
_LARGEST_MIN_CELL = 5
_EPSILON = 1e4  # so that noise cannot stop a private run on so few patients
_BLANK_SHARE = 0.25
_MEASUREMENT = "measurement"
_GROUP = "group"
_COMPETING = 2


def made_up_job(job: Job, site: str, min_cell: int, is_binary: bool) -> Job:
    """Return a job that asks a site for what `job` would, at a fraction of the cost.

    It keeps all that decides who sends what. It has fewer columns, times, repeats and iterations,
    and no more sites with the same roles than it takes to tell a total of two from a larger one.
    Its mediators are binary or continuous, which a proposal does not say.
    """
    study = job.study
    variables, followup = _made_up_course(study)
    analysis = study.analysis
    federation = study.federation
    binary = [_GROUP, *(_measured_later(variables) if is_binary else [])]
    changes = {
        "analysis": {
            "subgroups": [_GROUP] if analysis.subgroups else [],
            "folds": analysis.folds and min(analysis.folds, 2),
            "repeats": min(analysis.repeats, 2),
            "imputations": 2,
            "bootstrap": 0,
        },
        "federation": {
            "max_rounds": None,
            "max_iterations": min(federation.max_iterations, 2),
            "participation": 1.0,
        },
        "privacy": {
            "min_cell": min(min_cell, _LARGEST_MIN_CELL),
            "secure": False,
            "epsilon": study.privacy.epsilon and _EPSILON,
            "levels": {name: ["0", "1"] for name in binary},
            "bounds": {name: (-3.0, 3.0) for name in variables.features if name not in binary},
        },
    }
    sections = {name: getattr(study, name).model_copy(update=x) for name, x in changes.items()}
    made_up = study.model_copy(
        update={
            "data": DataSettings(target=study.data.target),
            "derive": {},
            "variables": variables,
            "followup": followup,
            "network": Network(),
            **sections,
        }
    )
    kept = {site, *(other for group in sites_by_role(job, site) for other in group[:ALIKE])}
    return Job(
        study=made_up,
        targets=tuple(x for x in job.targets if x in kept),
        wanted={role: tuple(x for x in own if x in kept) for role, own in job.wanted.items()},
        learners=job.learners,
        simulated=True,
    )


def made_up_rows(study: Study, seed: int, is_binary: bool) -> pd.DataFrame:
    """Draw one site's rows for the study of a made-up job. Some are blank, as real ones may be."""
    rng = np.random.default_rng(seed)
    variables = study.variables

    def with_blanks(values: np.ndarray) -> np.ndarray:
        return np.where(rng.random(_PATIENTS) < _BLANK_SHARE, np.nan, values)

    rows = {
        _MEASUREMENT: with_blanks(rng.normal(size=_PATIENTS)),
        _GROUP: rng.integers(2, size=_PATIENTS),
        "arm": rng.integers(2, size=_PATIENTS),
        "time": rng.uniform(0, 1.3 * study.followup.grid[-1], _PATIENTS),
        "event": rng.integers(2 + study.has_competing_event, size=_PATIENTS),
        "weight": rng.uniform(1, 2, _PATIENTS),
    }
    is_missed = rng.random(_PATIENTS) < _BLANK_SHARE
    for name in _measured_later(variables):
        values = rng.integers(2, size=_PATIENTS) if is_binary else rng.normal(size=_PATIENTS)
        rows[name] = np.where(is_missed, np.nan, values)
    return pd.DataFrame(rows)


def _measured_later(variables: Variables) -> list[str]:
    return [name for name in variables.features if name not in variables.covariates]


def _made_up_course(study: Study) -> tuple[Variables, Followup]:
    """Return up to two of each thing that a study has: mediators, visits and grid points."""
    given = study.variables

    def named(kind: str, names: list[str]) -> list[str]:
        return [f"{kind} {number}" for number in range(min(len(names), 2))]

    listed = given.visits if len(given.visits) <= 2 else [given.visits[0], given.visits[-1]]
    visits = [
        Visit(
            time=visit.time and number + 1,
            confounders=named(f"confounder {number}", visit.confounders),
            mediators=named(f"mediator {number}", visit.mediators),
        )
        for number, visit in enumerate(listed)
    ]
    variables = Variables(
        treatment="arm",
        time="time",
        event="event",
        competing_value=str(_COMPETING) if study.has_competing_event else None,
        covariates=[_MEASUREMENT, _GROUP],
        mediators=named("mediator", given.mediators),
        later_mediators=named("later mediator", given.later_mediators),
        visits=visits,
        sampling_weight=given.sampling_weight and "weight",
    )
    followup = Followup(
        landmark=study.followup.landmark and 1.0,
        early_events=study.followup.early_events,
        grid=[4.0, 6.0][: len(study.followup.times)],
    )
    return variables, followup


def sites_by_role(job: Job, site: str) -> list[list[str]]:
    """Return the sites other than `site`, in groups that the study treats alike."""
    weights = job.study.analysis.weights
    own_weights = job.by_site(weights) if isinstance(weights, dict) else {}
    groups: dict[tuple[bool, ...], list[str]] = {}
    for other in (x for x in job.sites if x != site):
        roles = (other in sites for sites in (job.targets, *job.wanted.values()))
        groups.setdefault((*roles, own_weights.get(other) == 0), []).append(other)
    return list(groups.values())
