"""The proposals that a site's steward has approved, or has withdrawn from."""

import json
from collections.abc import Collection
from pathlib import Path
from secrets import token_hex
from typing import Literal

from fedsim.errors import InputError
from fedsim.exchange.proposal import Proposal
from fedsim.kernel.settings import SettingsTable
from fedsim.node.home import SiteHome
from fedsim.storage.atomic import write_for_good


class Approval(SettingsTable):
    """`id` is new each time that a proposal is approved, and rounds are counted under it."""

    format: Literal[1] = 1
    id: str
    proposal: Proposal
    plugins: list[str]
    withdrawn: bool = False


class Approvals:
    def __init__(self, home: SiteHome) -> None:
        self._folder = home.folder("approvals")

    def find(self, digest: str) -> Approval | None:
        """By the start of its proposal's digest, as a file's name has it."""
        path = self._path(digest)
        if not path.exists():
            return None
        try:
            return Approval.model_validate(json.loads(path.read_bytes()))
        except ValueError:
            raise InputError(f"{path} is damaged. Approve that proposal again.") from None

    def approve(self, proposal: Proposal, plugins: Collection[str]) -> None:
        self._write(Approval(id=token_hex(8), proposal=proposal, plugins=list(plugins)))

    def withdraw(self, proposal: Proposal) -> None:
        approval = self.find(proposal.digest)
        if approval is None:
            raise InputError("This site has not approved that proposal, and answers none of it.")
        self._write(approval.model_copy(update={"withdrawn": True}))

    def _write(self, approval: Approval) -> None:
        write_for_good(self._path(approval.proposal.digest), approval.model_dump_json())

    def _path(self, digest: str) -> Path:
        return self._folder / f"{digest[:12]}.json"
