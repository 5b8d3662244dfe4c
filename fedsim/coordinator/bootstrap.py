"""The federated bootstrap: each draw repeats the protocol, and sites resample their own rows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from estimators.arrays import FloatArray
from fedsim.coordinator.handshake import prepare, reading_of
from fedsim.coordinator.phases import PROTOCOLS
from fedsim.coordinator.run import Findings, Job, Run
from fedsim.errors import DisclosureError, FedsimError, InputError
from fedsim.protocol.board import Setup
from fedsim.study.schema import Network
from fedsim.transport.base import Transport
from fedsim.transport.channel import Channel
from fedsim.transport.ledger import BufferedLedger


@dataclass(frozen=True)
class _Draw:
    values: dict[str, FloatArray] | FedsimError
    ledger: BufferedLedger
    rounds: int


def bootstrap(run: Run) -> Iterator[str]:
    analysis, channel = run.study.analysis, run.channel
    needed = {site: run.findings.descriptions[site] for site in (run.job.target, *run.sources)}
    basis = Findings(descriptions=needed, serving=run.findings.serving)
    work = partial(_draw, run.job, run.board.setup, basis)
    kept, failures = [], Counter[str]()
    for index, draw in enumerate(channel.transport.spread(work, range(analysis.bootstrap))):
        for entry, payload in draw.ledger.entries:
            channel.ledger.record(
                entry | {"round": entry["round"] + channel.rounds, "draw": index}, payload
            )
        channel.ledger.flush()
        channel.tally.rounds["bootstrap"] = channel.tally.rounds.get("bootstrap", 0) + draw.rounds
        if isinstance(draw.values, dict):
            kept.append(draw.values)
        elif isinstance(draw.values, InputError | DisclosureError):
            failures[str(draw.values).splitlines()[0]] += 1
        else:
            raise draw.values
        if index % max(analysis.bootstrap // 10, 1) == 0:
            yield f"bootstrap, draw {index + 1} of {analysis.bootstrap}"
    if failures:
        text = (
            f"{failures.total()} of {analysis.bootstrap} bootstrap draws failed and are left out. "
            f"The commonest cause: {failures.most_common(1)[0][0]}"
        )
        if len(kept) < analysis.fewest_draws:
            raise InputError(f"{text} Too few remain: ask for more, or leave out small sites.")
        run.remark(text)
    for name, thetas in run.estimates.items():
        run.estimates[name] = replace(thetas, draws=np.array([values[name] for values in kept]))


def _confirm_roles(run: Run) -> None:
    """A pool can do without a site whose resample is too thin. A site on its own cannot."""
    readiness = run.findings.readiness
    for stage, sites in run.findings.serving.items():
        able = tuple(site for site in sites if not readiness[site].in_pool[stage])
        if run.is_pooled(stage) and len(able) > 1:
            run.findings.serving[stage] = able
            continue
        for site in sites:
            if reason := readiness[site].alone[stage]:
                raise InputError(f"Site {site}: {reason}.")


def _draw(job: Job, setup: Setup, basis: Findings, transport: Transport, index: int) -> _Draw:
    """One draw, with the coding and the roles of the main analysis, over a perfect network."""
    ledger = BufferedLedger(job.study.privacy.keep_payloads)
    channel = Channel(transport, ledger, job.study.federation, Network(), "")
    channel.phase = "bootstrap"
    run = Run(job, channel, Findings(descriptions=basis.descriptions, serving=dict(basis.serving)))
    try:
        channel.post(("reading",), reading_of(job))
        prepare(run, replace(setup, resample=index))
        _confirm_roles(run)
        for name, phase in PROTOCOLS[job.study.federation.protocol].items():
            if name not in ("handshake", "variance"):
                phase(run)
            for (site, _), reason in run.findings.left_out.items():
                raise InputError(f"Site {site}: {reason}.")
    except FedsimError as error:
        return _Draw(error, ledger, channel.rounds)
    splits = {name: [thetas.value] for name, thetas in run.estimates.items()}
    for (_, name), solution in run.findings.solutions.items():
        splits.setdefault(name, []).append(run.board.chain.vector(solution.theta))
    return _Draw(
        {name: np.mean(each, axis=0) for name, each in splits.items()}, ledger, channel.rounds
    )
