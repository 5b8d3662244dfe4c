"""What a steward is shown before approving: who takes part, what would leave, and what the site's
own checks find. Nothing is sent."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from fedsim.errors import DisclosureError
from fedsim.exchange.identities import fingerprint
from fedsim.formatting import bullets, wrap
from fedsim.intake.loaders import Loader
from fedsim.kernel.policy import PolicyFile
from fedsim.kernel.privacy_terms import Account
from fedsim.node.allowance import rounds_of
from fedsim.node.local_study import LocalStudy
from fedsim.node.outflow import what_leaves
from fedsim.protocols.handshake.reading import mending_of, reading_of
from fedsim.run.assembly import make_site
from fedsim.run.rehearsal import rehearse
from fedsim.tables.labels import site_key
from fedsim.tables.table import Table
from fedsim.transports.local import LocalTransport


class Briefing(NamedTuple):
    """Any of the `problems` would stop the study at this site."""

    text: str
    problems: list[str]


def brief(study: LocalStudy) -> Briefing:
    rounds = rounds_of(study.job)
    leaving = what_leaves(study.job, study.site, study.policy.min_cell)
    problems, findings = _own_checks(study)
    parts = [
        f"Proposal {fingerprint(study.proposal.digest)}, for {study.proposal.software}.",
        bullets("Who takes part, with the fingerprints to confirm with each", _parties(study)),
        bullets("The columns that are used here", _columns(study)),
        bullets("What may leave, and who can read it", leaving),
        bullets("Code that would run here and is not fedsim's", study.proposal.code_named()),
        wrap(
            f"Expect about {rounds.usual} exchanges. This site will answer at most {rounds.most}."
        ),
        bullets("This site's own checks", findings),
    ]
    return Briefing("\n\n".join(filter(None, parts)), [*_against_policy(study), *problems])


def _parties(study: LocalStudy) -> Iterator[str]:
    job = study.job
    yield f"The analyst: {study.proposal.analyst.fingerprint}"
    for site, keys in study.proposal.sites.items():
        roles = [
            f"{role.replace('_', ' ')} source" for role, own in job.wanted.items() if site in own
        ]
        roles += ["in the target"] * (site in job.targets)
        name = f"{site} (this site)" if site == study.site else site
        yield f"{name}, {', '.join(roles)}: {keys.fingerprint}"


def _columns(study: LocalStudy) -> Iterator[str]:
    reading = reading_of(study.job)
    mending = mending_of(study.own, study.site)

    def named(names: Sequence[str]) -> str:
        return ", ".join(
            x if x not in mending.columns else f"{x} (here {mending.columns[x]})" for x in names
        )

    own = [name for name in reading.columns_at(study.site) if name not in reading.derived]
    yield f"From {study.loader.path.name}: {named([*own, *filter(None, [reading.row_time])])}."
    for name, how in reading.derived.items():
        source = f"the table {how.table}" if how.table else "the main table"
        yield f"{name} is made from {named([how.column])} of {source}."
    for where in filter(None, [mending.where, *(table.where for table in reading.tables.values())]):
        yield f"Rows are chosen by {named(list(where))}."
    if subgroups := study.job.study.analysis.subgroups:
        yield f"Effects are also estimated within the levels of {', '.join(subgroups)}."
    if grid := study.job.study.followup.grid:
        yield f"Follow-up is counted at {', '.join(f'{x:g}' for x in grid)}."


def _against_policy(study: LocalStudy) -> Iterator[str]:
    settings = study.job.study
    policy = study.policy
    try:
        policy.require_privacy(settings.privacy.epsilon, settings.privacy.delta)
        policy.require_within("max_bootstrap", settings.analysis.bootstrap, "bootstrap draws")
        for name in study.proposal.code_named():
            policy.require_plugins(name)
    except DisclosureError as error:
        yield f"Site {study.site}: {error}"
    if study.preset_refusal:
        yield f"Site {study.site}: {study.preset_refusal}"
    if policy.secure and not settings.privacy.secure:
        yield f"Site {study.site}: its policy insists on `privacy.secure = true`."
    pins = {site_key(name): identity for name, identity in study.loader.policy().peers.items()}
    for site, keys in study.proposal.sites.items():
        if pins and site != study.site and pins.get(site_key(site)) != keys.identity:
            yield f"The proposal's key for site {site} is not one that this site's policy pins."


@dataclass(frozen=True, eq=False)
class _ForOwnEyes:
    """The site's rows without its policy, since what is found here goes to its steward alone."""

    loader: Loader

    def load(self, columns: Sequence[str], dataset: str, table: str | None = None) -> Table | None:
        return self.loader.load(columns, dataset, table)

    def policy(self) -> PolicyFile:
        return PolicyFile()

    def account(self) -> Account:
        return Account()


def _own_checks(study: LocalStudy) -> tuple[list[str], list[str]]:
    """Those of `check`, as if this site were alone: what stops it, and all else that was found."""
    site = study.site
    own = study.own
    changes = {
        "privacy": own.privacy.model_copy(
            update={"epsilon": None, "min_cell": study.policy.min_cell}
        ),
        "federation": own.federation.model_copy(update={"max_rounds": None}),
    }
    is_source = site in study.job.sources
    job = replace(
        study.job,
        study=own.model_copy(update=changes),
        targets=(site,),
        wanted=dict.fromkeys(study.job.wanted, (site,) * is_source),
        simulated=True,
    )
    loader = replace(study.loader, options=replace(study.loader.options, row_by_row=False))
    found = rehearse(
        job, LocalTransport({site: partial(make_site, site, _ForOwnEyes(loader), None, True)})
    )
    if site not in found.counts:
        return found.problems, []
    if problems := [f"Site {site}: {text}" for text in found.counts[site].problems]:
        return problems, []
    rows = found.counts[site].rows
    findings = [
        f"{rows:,} patients can be analysed." if rows > 0 else "Too few patients can be analysed."
    ]
    findings += [f"CAN CHANGE THE ANSWER: {text}" for text in found.warnings.serious]
    findings += found.warnings.other
    findings += [f"Taken alone: {text}" for text in found.problems if is_source]
    return [], findings
