"""A proposal as one site runs it: with its own files, and with plug-ins that it has installed."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import file_digest, sha256
from pathlib import Path
from typing import Any

from fedsim.errors import InputError
from fedsim.exchange.identities import CARD
from fedsim.exchange.proposal import Proposal, names_a_file
from fedsim.exchange.proposing import job_proposed, without_paths
from fedsim.intake.loaders import FileLoader
from fedsim.kernel.policy import Policy, strictest
from fedsim.node.home import SETTINGS, SiteHome
from fedsim.protocols.handshake.reading import reading_of
from fedsim.protocols.job import Job
from fedsim.run.locating import find_loaders
from fedsim.study.data import SiteSettings
from fedsim.study.loading import merge
from fedsim.study.schema import Study
from fedsim.study.specs import OPTIMIZERS


@dataclass(frozen=True, eq=False)
class LocalStudy:
    """`job` is the coordinator's, and `own` the study with this site's mapping and files."""

    site: str
    proposal: Proposal
    job: Job
    own: Study
    loader: FileLoader
    rules: Policy  # of the site's folder

    @classmethod
    def of(cls, home: SiteHome, proposal: Proposal, plugins: Collection[str]) -> "LocalStudy":
        """Nothing that the proposal names is imported, unless it is among the `plugins`."""
        proposal.require_same_software()
        if proposal.sites.get(home.name) != home.keys.public:
            raise InputError(
                f"The proposal does not have site {home.name} with this folder's keys. Send the "
                f"analyst {home.path / CARD}."
            )
        _require_no_paths(proposal)
        _require_approved(proposal.code_named(), plugins)
        job = job_proposed(proposal, _without_optimizer(proposal))
        own = _with_own_files(job.study, home, proposal.own_tables)
        loader = find_loaders(own, None).loaders[home.name]
        assert isinstance(loader, FileLoader)
        lacking = [name for name, file in home.settings.tables.items() if not file]
        further = {name: each for name, each in loader.further.items() if name not in lacking}
        return cls(
            home.name, proposal, job, own, replace(loader, further=further), home.settings.policy
        )

    @cached_property
    def policy(self) -> Policy:
        """All that binds the site, with the study's own terms as caps."""
        study = self.job.study
        caps = Policy(max_epsilon=study.privacy.epsilon, max_bootstrap=study.analysis.bootstrap)
        return strictest(self.rules, self.loader.policy(), study.privacy.policy, caps)

    @property
    def preset_refusal(self) -> str | None:
        """The refusal says why the site's rules forbid the study's preset, if they do.

        It names no path, since the analyst is told it too.
        """
        if not reading_of(self.job).paper_preset:
            return None
        files = {
            f"under [policy] in its {SETTINGS}": self.rules,
            "in the policy file beside its data": self.loader.policy(),
        }
        places = [place for place, rules in files.items() if not rules.allow_paper_presets]
        if not places:
            return None
        return (
            f"its policy does not allow the {self.job.study.analysis.preset} preset, under which a "
            "sum can rest on one patient's event. The analyst can propose the study with "
            '`analysis.preset = "auto"`, or its steward can set `allow_paper_presets = true` '
            f"{' and '.join(places)}."
        )

    def data_digest(self) -> str:
        """Of its files and of how they are read."""
        digest = sha256(self.own.data.of_site(self.site).model_dump_json().encode())
        for path in self._paths():
            try:
                with path.open("rb") as file:
                    digest.update(file_digest(file, "sha256").digest())
            except OSError as error:
                raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        return digest.hexdigest()

    def _paths(self) -> Iterator[Path]:
        loaders = (self.loader, *self.loader.further.values())
        return iter(dict.fromkeys(x.path for x in loaders if isinstance(x, FileLoader)))


def _require_no_paths(proposal: Proposal) -> None:
    try:
        is_plain = without_paths(proposal.study) == proposal.study
    except (AttributeError, TypeError):
        is_plain = False
    if not is_plain or any(map(names_a_file, proposal.code_named())):
        raise InputError("The proposal names files or machines, as `fedsim propose` never does.")


def _require_approved(named: Collection[str], plugins: Collection[str]) -> None:
    if missing := [name for name in named if name not in plugins]:
        flags = " ".join(f"--plugin {name}" for name in missing)
        raise InputError(
            f"The study would run code here that is not fedsim's: {', '.join(missing)}. If you "
            f"have installed it and trust it, approve with {flags}."
        )


def _without_optimizer(proposal: Proposal) -> dict[str, Any]:
    """A plug-in runs at the coordinator, and asks no more than SCAFFOLD does."""
    chosen = proposal.study.get("federation", {}).get("optimizer", "newton")
    is_built_in = isinstance(chosen, str) and chosen in OPTIMIZERS
    return {} if is_built_in else {"federation": {"optimizer": "scaffold"}}


def _with_own_files(study: Study, home: SiteHome, own_tables: Collection[str]) -> Study:
    settings = home.settings
    for name in (name for name in own_tables if name not in settings.tables):
        raise InputError(
            f"The study uses a further table '{name}'. Give its file under [tables] in "
            f'{home.path / SETTINGS}, or "" if this site has none.'
        )
    proposed = study.data.of_site(home.name).model_dump(exclude_none=True)
    mapping = SiteSettings(**merge(proposed, settings.mapping.model_dump(exclude_unset=True)))
    tables = {
        name: table.model_copy(update={"files": {home.name: home.located(file)}})
        if (file := settings.tables.get(name))
        else table
        for name, table in study.data.tables.items()
    }
    files = {home.name: home.located(settings.data)}
    data = study.data.model_copy(
        update={"files": files, "sites": {home.name: mapping}, "tables": tables}
    )
    return study.model_copy(update={"data": data})
