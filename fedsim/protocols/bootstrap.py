"""The federated bootstrap: each draw repeats the protocol, and sites resample their own rows."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from estimators.arrays import FloatArray
from estimators.inference.estimate import JointEstimate
from fedsim.errors import DisclosureError, FedsimError, InputError
from fedsim.kernel.coordinator.channel import Channel
from fedsim.kernel.coordinator.federation import Federation
from fedsim.kernel.coordinator.network import Connection
from fedsim.kernel.coordinator.phases import Running
from fedsim.kernel.coordinator.transport import Transport
from fedsim.kernel.ledger import BranchLedger
from fedsim.protocols.handshake.agreement import Agreement
from fedsim.protocols.handshake.readiness import Readiness, prepare
from fedsim.protocols.handshake.sources.roles import Roles
from fedsim.protocols.job import Job

PHASE = "bootstrap"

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
    """The estimates with their draws. `agreement` holds the final roles of the main analysis."""
    draws, channel = job.study.analysis.bootstrap, federation.channel
    channel.phase = PHASE
    work = partial(_draw, federation, job, agreement, reestimate)
    kept, failures = [], Counter[str]()
    for index, draw in enumerate(channel.transport.map(work, range(draws))):
        channel.count_rounds(draw.rounds)
        federation.adopt_risks(draw.risks)
        if isinstance(draw.estimates, dict):
            kept.append(draw.estimates)
        elif isinstance(draw.estimates, InputError | DisclosureError):
            failures[str(draw.estimates).splitlines()[0]] += 1
        else:
            raise draw.estimates
        if index % max(draws // 10, 1) == 0:
            yield f"{PHASE}, draw {index + 1} of {draws}"
    if failures:
        ((cause, _),) = failures.most_common(1)
        text = (
            f"{failures.total()} of {draws} bootstrap draws failed and are left out. The commonest "
            f"cause: {cause}"
        )
        if len(kept) < job.study.analysis.fewest_draws:
            raise InputError(f"{text} Too few remain: ask for more, or leave out small sites.")
        federation.warn(text)
    return {
        name: replace(estimate, draws=np.array([draw[name] for draw in kept]))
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
        Channel(transport, own_ledger, job.study.federation.patience, Connection)
    )
    federation.channel.phase = PHASE
    try:
        setup, sites = replace(main.setup, resample=index), [job.target, *main.roles.sources]
        readiness = prepare(federation, setup, sites)
        roles = _confirm_roles(main, readiness)
        agreement = replace(main, setup=setup, readiness=readiness, roles=roles)
        found: dict[str, FloatArray] | FedsimError = reestimate(federation, job, agreement)
    except FedsimError as error:
        found = error
    federation.channel.close()
    return _Draw(found, federation.channel.rounds, federation.risks)


def _confirm_roles(main: Agreement, readiness: Mapping[str, Readiness]) -> Roles:
    """A pool can do without a site whose resample is too thin. A site on its own cannot."""
    serving = dict(main.roles.serving)
    for supplier, sites in serving.items():
        stages = main.setup.stages_of(supplier)
        able = tuple(site for site in sites if not readiness[site].bar(stages, pooled=True))
        if supplier in main.roles.pooled and len(able) > 1:
            serving[supplier] = able
            continue
        for site in sites:
            if reason := readiness[site].bar(stages, site in main.roles.together.get(supplier, ())):
                raise InputError(f"Site {site}: {reason}.")
    return replace(main.roles, serving=serving, left_out=())
