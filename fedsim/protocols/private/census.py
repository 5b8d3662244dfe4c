"""The handshake of a private run: the headers, and then noisy counts that decide who serves."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import ceil, sqrt

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.effects import MEDIATOR, OUTCOME
from estimators.private.fitting import form_over_time, mediator_form
from estimators.private.marginals import BINS, CLEAR, Domain, Marginal
from estimators.private.sample import Forms
from estimators.private.terms import CENSORING, HAZARD, Basis
from fedsim.errors import InputError
from fedsim.intake.instructions import PublicDomains, Reading
from fedsim.kernel.codec import declare
from fedsim.kernel.coordinator.federation import Federation, Warn
from fedsim.kernel.coordinator.replies import Replies
from fedsim.protocols.handshake.descriptions import RowCounts
from fedsim.protocols.handshake.reading import publish_reading
from fedsim.protocols.handshake.sources.roles import Roles
from fedsim.protocols.job import Job
from fedsim.protocols.private.steps.releases import LEFT_OUT, Census, Fate, ReadHeader
from fedsim.study.private import domain_of

# Of each site's budget. docs/differential-privacy.md has the whole plan.
CENSUS_SHARE = 0.06
_FEWEST = 20  # patients in an arm, however little noise there is
# Deviations of noise: an empty cell passes this once in 30,000.
_CERTAIN = 4.0
_MANY = 0.05  # of a site's patients
# Bins, for the middle four fifths of a column. Within a bin the models take values to be even.
_FEWEST_BINS = 3.0
_MORE_BUDGET = "Raise `privacy.epsilon`, or use larger sites."


@declare
@dataclass(frozen=True, eq=False)
class PrivateAgreement:
    """`arm_rows` are the noisy counts of each source's patients who have the mediators."""

    targets: tuple[str, ...]
    only_in_target: tuple[str, ...]
    counts: dict[str, RowCounts]
    roles: Roles
    basis: Basis
    forms: Forms
    arm_rows: dict[str, FloatArray]
    count_noise: float


def read_headers(federation: Federation, job: Job) -> tuple[Reading, PublicDomains]:
    """This spends nothing, so a mistake in the study costs no site any of its budget."""
    reading = publish_reading(federation, job)
    domains = domains_of(job, reading)
    federation.publish(domains, lasting=True)
    federation.ask(ReadHeader(), job.sites, share=0.0)
    return reading, domains


def domains_of(job: Job, reading: Reading) -> PublicDomains:
    study = job.study
    covariates, mediators = (
        tuple(domain_of(study, name) for name in names)
        for names in (reading.blocks[0], reading.mediators)
    )
    return PublicDomains(
        covariates, mediators, job.wanted[OUTCOME], study.entry or 0.0, tuple(study.followup.times)
    )


def take_census(federation: Federation, job: Job) -> PrivateAgreement:
    reading, domains = read_headers(federation, job)
    requests = {
        site: Census(tuple(reading.features), site in job.wanted[OUTCOME]) for site in job.sources
    }
    of_target = dict.fromkeys(job.only_in_target, Census(reading.blocks[0], False))
    replies = federation.ask_each(of_target | requests, CENSUS_SHARE)
    fates = replies.gather(Census.fates)
    noise = replies.noise(Census.fates)
    rows = {site: _patients(fates[site], noise[site], site in of_target) for site in job.sites}
    target_rows = sum(rows[site] for site in job.targets)
    target_noise = sqrt(sum(noise[site] ** 2 for site in job.targets))
    if target_rows < max(CLEAR * target_noise, _FEWEST):
        raise InputError(
            f"{job.about(job.targets)}: the target is too small for this budget, with about "
            f"{target_rows} patients and noise of {target_noise:.0f}. {_MORE_BUDGET}"
        )
    arm_rows = {site: _with_mediators(fates[site], noise[site]) for site in job.sources}
    roles = _roles(job, fates, arm_rows, noise)
    counts = {site: _counts(rows[site], fates[site], noise[site]) for site in job.sites}
    serving = {site: rows[site] for site in (*job.targets, *roles.sources)}
    covariates, mediators = (
        tuple(
            _marginal(replies, x, serving, x in domains.mediators, federation.warn) for x in group
        )
        for group in (domains.covariates, domains.mediators)
    )
    forms = {str(place): mediator_form(each) for place, each in enumerate(mediators)}
    return PrivateAgreement(
        targets=job.targets,
        only_in_target=job.only_in_target,
        counts=counts,
        roles=roles,
        basis=Basis(covariates, mediators, len(domains.grid)),
        forms=forms | _forms_over_time(replies, job, roles.serving[OUTCOME]),
        arm_rows={site: arm_rows[site] for site in roles.sources},
        count_noise=sqrt(2) * max(noise[site] for site in roles.sources),
    )


def _clear(counts: FloatArray, noise: float) -> FloatArray:
    """A cell that seems empty would only add its noise to a total."""
    return np.where(counts > 2 * noise, counts, 0.0)


def _with_mediators(fates: FloatArray, noise: float) -> FloatArray:
    return _clear(fates[:, [Fate.ENDED_EARLIER, Fate.IN_LAST_INTERVAL]], noise).sum(axis=1)


def _patients(fates: FloatArray, noise: float, is_target: bool) -> int:
    analysed = (
        fates[0, Fate.ENDED_EARLIER]
        if is_target
        else _clear(fates[:, : Fate.UNUSABLE], noise).sum()
    )
    return max(round(analysed), 0)


def hidden_by(noise: float) -> float:
    """The largest noisy count that may stand for nobody, and so gets no warning."""
    return max(_CERTAIN * noise, 0.5)


def _counts(rows: int, fates: FloatArray, noise: float) -> RowCounts:
    """Noise takes the place of a smallest cell."""
    left_out = {reason: fates[0, fate] for reason, fate in LEFT_OUT.items()}
    shown = {reason: round(count) for reason, count in left_out.items() if count > hidden_by(noise)}
    return RowCounts(rows, min_cell=0, left_out=shown)


def _roles(
    job: Job,
    fates: Mapping[str, FloatArray],
    arm_rows: Mapping[str, FloatArray],
    noise: Mapping[str, float],
) -> Roles:
    roles = Roles(dict(job.wanted), (), (), is_one_cohort=job.is_one_cohort)
    for site, supplier in product(job.sources, (OUTCOME, MEDIATOR)):
        within = f"against noise of {noise[site]:.0f}"
        if arm_rows[site].min() < max(_CERTAIN * noise[site], _FEWEST):
            few = "an arm has too few patients with the mediators for this budget"
            roles = roles.without(site, supplier, f"{few}, {within}, or is coded otherwise")
        elif supplier == OUTCOME and fates[site][:, Fate.IN_LAST_INTERVAL].min() < max(
            2 * noise[site], 5
        ):
            few = "too few patients of an arm are followed to the last interval"
            roles = roles.without(site, supplier, f"{few}, {within}")
    roles.require_sources(_MORE_BUDGET)
    return roles


def _marginal(
    replies: Replies, domain: Domain, rows: Mapping[str, int], is_mediator: bool, warn: Warn
) -> Marginal:
    """Of all the sites that serve, with a warning for what any of them clearly had to mend."""
    counts = {k: v for k, v in replies.gather(Census.cells, domain.name).items() if k in rows}
    noise = replies.noise(Census.cells, domain.name)
    for site, own in counts.items():
        least = hidden_by(noise[site])
        name = domain.name
        if domain.levels is None and own[BINS:-1].max() > least:
            text = (
                f"values of column '{name}' outside `privacy.bounds` were clipped. Check its unit"
            )
            warn(text, site, serious=own[BINS:-1].max() > _MANY * rows[site])
        if own[-1] > least and not is_mediator:
            text = (
                f"column '{name}' has blanks, or values that `privacy.levels` does not list. They "
                "are flagged, which adjusts for it only in part"
            )
            warn(text, site, serious=own[-1] > _MANY * rows[site])
        elif own[-1] > max(least, rows[site] / 3):
            text = f"over a third of column '{name}' is blank, or has values that are not listed"
            warn(text, site, serious=True)
    total_noise = sqrt(sum(noise[site] ** 2 for site in counts))
    found = Marginal.of(
        domain, np.sum([*counts.values()], axis=0), total_noise, sum(rows[x] for x in counts)
    )
    if domain.levels is None:
        _warn_of_wide_bounds(found, is_mediator, warn)
    return Marginal(domain, found.shares, 0.0) if is_mediator else found


def _warn_of_wide_bounds(marginal: Marginal, is_mediator: bool, warn: Warn) -> None:
    """By the fullest bins, since noise leaves a little in many others."""
    domain = marginal.domain
    fullest = np.argsort(-marginal.shares)
    held_by = np.append(0.0, marginal.shares[fullest].cumsum())
    needed = float(np.interp(0.8, held_by, np.arange(BINS + 1)))
    if needed < _FEWEST_BINS:
        width = (domain.high - domain.low) / BINS
        held = fullest[: ceil(needed)]
        low = max(domain.low + (held.min() - 2) * width, domain.low)
        high = min(domain.low + (held.max() + 3) * width, domain.high)
        warn(
            f"Most values of column '{domain.name}' lie in a small part of its `privacy.bounds`, "
            "so the private models cannot see its distribution, and the estimates may be biased. "
            f"Narrow them, as to [{low:.4g}, {high:.4g}]. Values beyond are clipped.",
            serious=is_mediator or needed < _FEWEST_BINS / 2,
        )


def _forms_over_time(replies: Replies, job: Job, sites: tuple[str, ...]) -> Forms:
    tables = replies.gather(Census.endings)
    noises = replies.noise(Census.endings)
    censored, events = np.sum([tables[site] for site in sites], axis=0).T
    noise = sqrt(sum(noises[site] ** 2 for site in sites))
    if events.sum() < CLEAR * noise * sqrt(len(events) - 1):
        variables = job.study.variables
        raise InputError(
            f"No events were counted in column '{variables.event}' by the horizon, or no more than "
            f"the noise of {noise * sqrt(len(events) - 1):.0f} hides. Check that "
            "`variables.event_value` is spelt as in the data. If events are that few, choose a "
            f"later horizon. Only {CENSUS_SHARE:.0%} of the budget was spent."
        )
    reaching = (censored + np.append(0.0, events[1:]))[::-1].cumsum()[::-1]
    forms = {HAZARD: form_over_time(events[1:], reaching[1:], noise)}
    if censored[:-1].sum() > 2 * noise * sqrt(len(censored) - 1):
        forms[CENSORING] = form_over_time(censored[:-1], reaching[1:] + censored[:-1], noise)
    return forms
