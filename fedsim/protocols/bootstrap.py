"""The federated bootstrap: each draw repeats the protocol, and sites resample their own rows."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from estimators.arrays import FloatArray
from estimators.estimand.effects import OUTCOME
from estimators.inference.estimate import JointEstimate
from fedsim.errors import (
    FedsimError,
    InputError,
    KeysLostError,
    MachineError,
    SiteLostError,
    ThinSitesError,
)
from fedsim.kernel.coordinator.channel import Channel
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.network import Connection
from fedsim.kernel.coordinator.phases import Running
from fedsim.kernel.coordinator.transport import Transport
from fedsim.kernel.ledger import BranchLedger
from fedsim.protocols.handshake.agreement import Agreement
from fedsim.protocols.handshake.readiness import Readiness, prepare, publish_setup
from fedsim.protocols.handshake.small_cells import small_cells_of_draw
from fedsim.protocols.handshake.sources.roles import Roles
from fedsim.protocols.job import Job

PHASE = "bootstrap"

_NOT_OF_THE_DRAW = (SiteLostError, KeysLostError, MachineError)
_LEAST_KEPT = 0.8
"""Of the fewest draws that a study may ask for. Each limit then still has two draws beyond it."""

Reestimate = Callable[[Federation, Job, Agreement], dict[str, FloatArray]]
"""A protocol's phases after the handshake, as far as each estimator's reported estimates."""


@dataclass(frozen=True)
class _Draw:
    estimates: dict[str, FloatArray] | FedsimError
    rounds: int
    risks: dict[str, tuple[str, ...]]


def bootstrap(
    federation: Federation,
    job: Job,
    agreement: Agreement,
    reestimate: Reestimate,
    estimates: Mapping[str, JointEstimate],
) -> Running[dict[str, JointEstimate]]:
    """The estimates with their draws, or as they were if too many draws fail.

    `agreement` holds the final roles of the main analysis.
    """
    analysis = job.study.analysis
    channel = federation.channel
    channel.phase = PHASE
    work = partial(_draw, federation, job, agreement, reestimate)
    kept = []
    failures = Counter[str]()
    for index, draw in enumerate(channel.transport.map(work, range(analysis.bootstrap))):
        channel.count_rounds(draw.rounds)
        federation.adopt_risks(draw.risks)
        if isinstance(draw.estimates, dict):
            kept.append(draw.estimates)
        elif isinstance(draw.estimates, _NOT_OF_THE_DRAW):
            raise draw.estimates
        else:
            failures[" ".join(str(draw.estimates).split())] += 1
        if index % max(analysis.bootstrap // 10, 1) == 0:
            yield f"{PHASE}, draw {index + 1} of {analysis.bootstrap}"
    are_enough = len(kept) >= _LEAST_KEPT * analysis.fewest_draws
    if failures:
        ((cause, _),) = failures.most_common(1)
        outcome = "are left out" if are_enough else "too few remain for a bootstrap interval"
        federation.warn(
            f"{failures.total()} of {analysis.bootstrap} bootstrap draws failed and {outcome}. The "
            f"other intervals do not depend on them. The commonest cause: {cause}",
            serious=not are_enough,
        )
    if not are_enough:
        return dict(estimates)
    return {
        name: estimate.with_draws(np.array([draw[name] for draw in kept]))
        for name, estimate in estimates.items()
    }


def _draw(
    parent: Federation,
    job: Job,
    main: Agreement,
    reestimate: Reestimate,
    transport: Transport,
    index: int,
) -> _Draw:
    """One draw, with the coding and the roles of the main analysis, over a perfect network."""
    ledger = parent.channel.ledger
    own_ledger = BranchLedger(ledger.absorb, ledger.keeps_payloads, draw=index)
    federation = parent.branch(
        Channel(
            transport, own_ledger, job.study.federation.patience, Connection, parent.channel.tokens
        )
    )
    federation.channel.phase = PHASE
    try:
        setup = replace(main.setup, resample=index)
        sites = dict.fromkeys([*main.targets, *main.roles.sources])
        publish_setup(federation, setup)
        serving = main.roles.serving
        sources = {site: main.descriptions[site] for site in serving[OUTCOME]}
        pool = main.roles.outcome_pool
        known = small_cells_of_draw(federation, job, main.common.outcomes, sources, pool)
        readiness, common = prepare(federation, job, main.reading, setup, sites, serving, known)
        roles = _confirm_roles(main, readiness, known.pooled)
        agreement = replace(main, setup=setup, readiness=readiness, roles=roles, common=common)
        found: dict[str, FloatArray] | FedsimError = {
            name: _with_main_pairs(theta, main.roles, roles, len(setup.estimands))
            for name, theta in reestimate(federation, job, agreement).items()
        }
    except FedsimError as error:
        found = error
    except np.linalg.LinAlgError:
        found = InputError("A model has no solution on these rows.")
    federation.channel.close()
    return _Draw(found, federation.channel.rounds, federation.risks)


def _with_main_pairs(theta: FloatArray, main: Roles, drawn: Roles, estimands: int) -> FloatArray:
    """Give a draw's estimates the pairs of the main analysis. An outcome source that joined the
    pool in this draw takes the pool's values."""
    if drawn.outcome_pool == main.outcome_pool or OUTCOME in main.pooled:
        return theta
    before, now = (
        [x for x in main.serving[OUTCOME] if x not in each.outcome_pool] for each in (main, drawn)
    )
    places = [now.index(site) if site in now else -1 for site in before]
    if main.outcome_pool:
        places.append(-1)
    pairs = theta[:-estimands].reshape(estimands, len(now) + 1, -1)
    return np.append(pairs[:, places], theta[-estimands:])


def _confirm_roles(
    main: Agreement, readiness: Mapping[str, Readiness], pooled: Collection[str]
) -> Roles:
    """Return a draw's roles. The outcome sources that are `pooled` for their small cells join the
    pool. A pool can do without a site whose resample is too thin, but a site on its own cannot."""
    roles = replace(main.roles, serving=dict(main.roles.serving), resting={}, left_out=())
    if pooled and OUTCOME not in roles.pooled:
        together = tuple(sorted({*roles.outcome_pool, *pooled}))
        roles = replace(roles, together=roles.together | {OUTCOME: together})
    for supplier, sites in main.roles.serving.items():
        stages = main.setup.stages_of(supplier)
        is_pooled = supplier in main.roles.pooled
        pool = sites if is_pooled else roles.together.get(supplier, ())
        thin = {x: why for x in pool if (why := readiness[x].bar(stages, pooled=True))}
        if not is_pooled:
            one_armed = [x for x in pool if x not in thin and not min(readiness[x].arm_rows)]
            thin |= dict.fromkeys(one_armed, "it has one arm only")
            roles.resting[supplier] = tuple(thin)
        if pool and len(thin) == len(pool):
            raise ThinSitesError.of(thin)
        if is_pooled:
            roles.serving[supplier] = tuple(site for site in sites if site not in thin)
        for site in roles.alone(supplier):
            if reason := readiness[site].bar(stages, pooled=False):
                raise ThinSitesError.of({site: reason})
    return roles
