"""A dry run of a study on made-up rows, to find what one site would send and who adds to it.

Nothing here names a step or an output, so a new one is found with no further work.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from fedsim.errors import FederationError
from fedsim.intake.loaders import FrameLoader
from fedsim.kernel.coordinator.phases import finish
from fedsim.kernel.messages import Envelope, Reply
from fedsim.kernel.site.declarations import Declarations
from fedsim.kernel.site.oversight import Oversight
from fedsim.kernel.steps import Output, Summed, outputs_of
from fedsim.kernel.supplies import SharedState, SiteName, Supplies
from fedsim.node.made_up import ALIKE, made_up_job, made_up_rows, sites_by_role
from fedsim.protocols.findings import Findings
from fedsim.protocols.job import Job
from fedsim.run.assembly import make_site
from fedsim.run.conduct import conduct
from fedsim.transports.local import LocalTransport
from fedsim.transports.workers import one_thread


class Outgoing(NamedTuple):
    """An outgoing item is an output that a site may send, by its declared words and fate.

    For a sum, `others` are the other sites that add to it. An item that `is_unsent` was declared
    for the site, but the made-up rows gave no cause to send it.
    """

    words: str
    fate: str
    others: frozenset[str] = frozenset()
    is_unsent: bool = False


class _DeclaredPart(NamedTuple):
    """A declared part has the sites that may add to it, and the value that one site sent."""

    among: tuple[str, ...]
    value: Any


_Parts = dict[tuple[str, int, Output[Any], Hashable], dict[str, _DeclaredPart]]
"""The parts of a run go by session, round, output and key, and then by site."""


class _Observer(Oversight):
    """An observer notes each part that is declared for its site, with any value that is sent."""

    def __init__(self, site: str, parts: _Parts) -> None:
        self._site = site
        self._parts = parts

    def admit_request(self, envelope: Envelope, steps: tuple[Any, ...], state: SharedState) -> None:
        public = Supplies(state, {SiteName: self._site}, public=True)
        self._envelope = envelope
        self._declared = Declarations([(step, outputs_of(step)) for step in steps], public)

    def see_reply(self, reply: Reply, outputs: Mapping[str, Output[Any]]) -> None:
        envelope = self._envelope
        sent = {(part.output, part.key): part.value for part in reply.parts}
        for output in self._declared.outputs.values():
            for key, shape in self._declared.parts(output).items():
                among = self._declared.among(output, key, envelope.asked)
                is_of_others = isinstance(output, Summed) and self._site not in among
                if prod(shape) and not is_of_others:
                    by_site = self._parts[envelope.session, envelope.round, output, key]
                    by_site[self._site] = _DeclaredPart(among, sent.get((output.name, key)))


def dry_run(job: Job, site: str, min_cell: int) -> set[Outgoing]:
    """Return all that `site` may send if every site serves as the job asks.

    A proposal does not say whether its mediators are binary, so both kinds are tried. This raises
    a `FedsimError` if the study cannot run on made-up rows.
    """
    found = set[Outgoing]()
    for is_binary in (True,) if "mediator" in job.learners else (True, False):
        parts = _observed(made_up_job(job, site, min_cell, is_binary), is_binary)
        for (_, _, output, _), by_site in parts.items():
            if site in by_site:
                found.update(_outgoing(output, site, by_site))
    return found | set(_with_sites_not_kept(found, sites_by_role(job, site)))


def _observed(job: Job, is_binary: bool) -> _Parts:
    parts: _Parts = defaultdict(dict)
    makers = {
        site: partial(
            make_site,
            site,
            FrameLoader(made_up_rows(job.study, seed, is_binary)),
            simulated=True,
            oversight=_Observer(site, parts),
        )
        for seed, site in enumerate(job.sites)
    }
    with one_thread():
        findings = finish(conduct(job, LocalTransport(makers))).findings
    assert isinstance(findings, Findings)
    if findings.roles.left_out or findings.roles.together:
        raise FederationError("The made-up sites could not serve in the study's roles.")
    return parts


def _outgoing(
    output: Output[Any], site: str, by_site: Mapping[str, _DeclaredPart]
) -> Iterator[Outgoing]:
    is_unsent = by_site[site].value is None
    if not isinstance(output, Summed):
        yield Outgoing(output.words, output.fate, is_unsent=is_unsent)
        return
    values = {
        other: np.ravel(part.value)
        for other, part in by_site.items()
        if other in by_site[site].among and part.value is not None
    }
    for adding in _sites_adding(values, site, is_rounded=output.rounded is not None):
        yield Outgoing(output.words, output.fate, adding - {site}, is_unsent)


def _sites_adding(
    values: Mapping[str, np.ndarray], site: str, is_rounded: bool
) -> set[frozenset[str]]:
    """Return the sets of sites that add to an array, and to each entry that `site` adds to.

    A mask hides nothing in an entry that the other sites leave at zero. A zero that comes of
    rounding is chance, and says nothing of the real rows.
    """
    found = {frozenset(values)}
    if site in values and not is_rounded:
        names = np.array(list(values))
        is_added = np.array(list(values.values())) != 0
        patterns = np.unique(is_added[:, values[site] != 0].T, axis=0)
        found.update(frozenset(names[pattern].tolist()) for pattern in patterns)
    return found


def _with_sites_not_kept(found: set[Outgoing], groups: list[list[str]]) -> Iterator[Outgoing]:
    """Yield the totals of two with each site that the dry run left to others of its roles."""
    for group in groups:
        for item in found:
            if item.others == {group[0]}:
                yield from (item._replace(others=frozenset([other])) for other in group[ALIKE:])
