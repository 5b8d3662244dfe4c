"""Readers that go for a real site: for the secret of its noise, and for what its steward is told.

Each sets a site up in a folder of its own, as a hospital would, and counts breaches. The site's
steward allows whatever the study asks.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from experiments.leaks.views import Wiretap, run_tapped
from fedsim.exchange.identities import PrivateKeys
from fedsim.exchange.proposal import Proposal, Software
from fedsim.intake.loaders import FileLoader
from fedsim.kernel.codec import decode
from fedsim.kernel.ledger import LedgerEntry
from fedsim.kernel.messages import READABLE
from fedsim.kernel.policy import Policy
from fedsim.node.home import SiteHome
from fedsim.node.local_study import LocalStudy
from fedsim.node.outflow import ALONE, what_leaves
from fedsim.node.responder import Responder
from fedsim.node.runs import RunRecord
from fedsim.protocols.findings import Findings
from fedsim.protocols.handshake.reading import reading_of
from fedsim.protocols.handshake.steps.describe import Describe
from fedsim.run.deployment import deploy
from fedsim.study.schema import Study
from fedsim.tables.table import FileOptions

_RUN = "trial"


class _ContentsTap(Wiretap):
    """This wiretap also keeps the ledger's words for all that was readable of one site."""

    def __init__(self, site: str) -> None:
        super().__init__()
        self.readable = set[str]()
        self._site = site

    def record(self, entry: LedgerEntry, payload: bytes | None) -> None:
        super().record(entry, payload)
        if entry["sender"] == self._site:
            self.readable.update(entry.get("contents", {}).get(READABLE, ()))


class RealSite:
    """A real site has its own folder, and `tap` has a run of the study on a copy of its rows."""

    def __init__(
        self, name: str, tables: Mapping[str, pd.DataFrame], study: Study, folder: Path
    ) -> None:
        deployment = deploy(study, tables)
        job = replace(deployment.job, simulated=True)
        self.tap = _ContentsTap(name)
        run = run_tapped(replace(deployment, job=job), tap=self.tap)
        self.findings = run.conclusion.findings
        data = folder / "rows.csv"
        tables[name].to_csv(data, index=False)
        self.home = SiteHome.create(folder / "site", name, data, {})
        keys = {site: PrivateKeys().public for site in job.sites} | {name: self.home.keys.public}
        proposal = Proposal(
            software=Software.installed(), analyst=PrivateKeys().public, sites=keys, study={}
        )
        loader = FileLoader(data, FileOptions())
        self.study = LocalStudy(name, proposal, job, job.study, loader, Policy())


def breaches(site: str, tables: Mapping[str, pd.DataFrame], study: Study) -> dict[str, int]:
    """Count each reader's breaches at one site, given every site's table."""
    with TemporaryDirectory() as folder:
        real = RealSite(site, tables, study, Path(folder))
        return {name: sum(reader(real)) for name, reader in READERS.items()}


def guessed_secret(site: RealSite) -> Iterator[bool]:
    """Find each blurred mean that a copy of the site's rows repeats.

    Whoever knows all rows but one could then test each guess of the last. A study that blurs no
    mean has no secret to guess.
    """
    study = site.study
    first = next(iter(site.tap.view.rounds.values()))
    columns = first.keys(Describe.mean)
    if not columns or reading_of(study.job).verbatim or study.policy.min_cell == 1:
        return
    record = RunRecord.of(site.home, study.proposal.digest, _RUN)
    record.begun_with(_RUN, study.data_digest())
    responder = Responder(study, _RUN, record, site.home.keys)
    reply = decode(responder.respond(site.tap.envelopes[study.site][0]).payload)
    for part in (part for part in reply.parts if part.output == Describe.mean.name):
        of_copy = first.readable(Describe.mean, part.key)[study.site]
        yield bool(np.isclose(part.value, of_copy, rtol=1e-12, atol=0))


def approval(site: RealSite) -> Iterator[bool]:
    """Find each thing that was readable of the site alone, and that its steward was not told of.

    What the text says of a change of roles counts only if the run had one. If a site was left out,
    the text has said that any total may be read.
    """
    study = site.study
    roles = site.findings.roles if isinstance(site.findings, Findings) else None
    has_fewer_sites = bool(roles and (roles.left_out or roles.lost))
    has_fewer_sites |= study.job.study.federation.participation < 1
    has_other_roles = has_fewer_sites or bool(roles and roles.together)
    told = set[str]()
    for sentence in what_leaves(study.job, study.site, study.policy.min_cell):
        reader, _, words = sentence.removesuffix(".").partition(": ")
        applies = has_other_roles or not reader.startswith("If")
        if applies and (reader.endswith(ALONE) or (has_fewer_sites and "total" in reader)):
            told.update(words.split("; "))
    return (words not in told for words in site.tap.readable)


READERS: Mapping[str, Callable[[RealSite], Iterator[bool]]] = {
    "guessed secret": guessed_secret,
    "approval": approval,
}
