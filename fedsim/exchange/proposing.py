"""Turning a rehearsed study file into a proposal."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from fedsim.errors import InputError
from fedsim.exchange.identities import Card, PrivateKeys, read_card
from fedsim.exchange.proposal import ANALYST_KEY, PROPOSAL, Proposal, Software, names_a_file
from fedsim.protocols.job import Job
from fedsim.run.deployment import job_of
from fedsim.storage.atomic import write_atomically
from fedsim.study.loading import load_study, merge
from fedsim.study.settings_files import read_toml
from fedsim.tables.labels import site_key

OF_THE_REHEARSAL = {
    "data": ("file", "files", "site", "merge", "nodes"),
    "federation": ("backend", "address", "timeout", "retries"),
    "privacy": ("sites",),
}
"""Keys that say where the rows were, or that stand in for a network or a site's policy."""

_HEADING = (
    "# A fedsim proposal. It is public. Any change to it needs every site's approval again.\n"
)


def propose(study: Path, changes: Mapping[str, Any], cards: Sequence[Path], out: Path) -> Proposal:
    """Write the proposal to a folder, and beside it the analyst's secret key."""
    if (out / PROPOSAL).exists() or (out / ANALYST_KEY).exists():
        raise InputError(f"{out} already holds a proposal. Choose another folder with --out.")
    settings = merge(read_toml(study), changes)
    rehearsed = load_study(study, changes)
    listed = list(map(site_key, rehearsed.data.files or ()))
    sites = sorted(
        map(read_card, cards),
        key=lambda card: [*listed, site_key(card.name)].index(site_key(card.name)),
    )
    _require_distinct(sites, listed if not _names_sources(settings) else [])
    keys = PrivateKeys()
    proposal = Proposal(
        software=Software.installed(),
        analyst=keys.public,
        sites={card.name: card.keys for card in sites},
        own_tables=[name for name, x in rehearsed.data.tables.items() if x.file or x.files],
        study=without_paths(settings),
    )
    _require_runnable(proposal)
    out.mkdir(parents=True, exist_ok=True)
    keys.write(out / ANALYST_KEY)
    write_atomically(out / PROPOSAL, _HEADING + tomli_w.dumps(proposal.model_dump()))
    return proposal


def without_paths(settings: Mapping[str, Any]) -> dict[str, Any]:
    found = {key: value for key, value in settings.items() if key != "network"}
    for section, keys in OF_THE_REHEARSAL.items():
        if section in found:
            found[section] = {key: x for key, x in found[section].items() if key not in keys}
    if tables := found.get("data", {}).get("tables"):
        found["data"]["tables"] = {
            name: {key: x for key, x in table.items() if key not in ("file", "files")}
            for name, table in tables.items()
        }
    return found


def job_proposed(proposal: Proposal, changes: Mapping[str, Any]) -> Job:
    """This loads the plug-ins that the study names."""
    return job_of(load_study(proposal.study, changes), list(proposal.sites))


def _names_sources(settings: Mapping[str, Any]) -> bool:
    return any(key.endswith("sources") for key in settings.get("data", {}))


def _require_distinct(cards: Sequence[Card], rehearsed: Sequence[str]) -> None:
    """And that no site of the rehearsal drops out for want of a card."""
    names = [site_key(card.name) for card in cards]
    for card in cards:
        twins = [x for x in cards if x.keys.identity == card.keys.identity]
        if names.count(site_key(card.name)) > 1 or len(twins) > 1:
            raise InputError(f"Two cards have the name or the keys of {card.name}. Give each once.")
    for name in (name for name in rehearsed if name not in names):
        raise InputError(f"The study's site '{name}' has no card. Add it, or remove that site.")


def _require_runnable(proposal: Proposal) -> None:
    for name in proposal.code_named(with_optimizer=True):
        if names_a_file(name):
            raise InputError(
                f"'{name}' names a file, but a site runs no code that it is sent. Install the "
                "plug-in as a package, here and at each site, and name it as package.module:Name."
            )
    job = job_proposed(proposal, {})
    for site in (site for site in proposal.sites if site not in job.sites):
        raise InputError(f"The study gives site {site} no role. Leave its card out, or list it.")
    if job.protocol and not job.study.federation.max_rounds:
        raise InputError(
            "Sites cannot tell how many rounds a plug-in protocol takes. Set "
            "`federation.max_rounds`."
        )
    if job.study.privacy.allow_opaque:
        raise InputError(
            "An opaque model is a pickle, which no site will open. Remove `privacy.allow_opaque`, "
            "and choose a learner that can be exported."
        )
