"""Disclosure rules: a site's own, and the study's."""

from pydantic import PositiveInt

from fedsim.errors import DisclosureError
from fedsim.kernel.codec import declare
from fedsim.settings import SettingsTable


@declare
class Policy(SettingsTable):
    """The defaults forbid nothing, so that each source of rules states only what it insists on."""

    min_cell: PositiveInt = 1
    allow_opaque: bool = True
    allow_row_models: bool = True
    allow_plugins: bool = True

    def require_plugins(self, name: str) -> None:
        """Call this before a user's code is unpickled, which is what runs it."""
        if not self.allow_plugins:
            raise DisclosureError(
                f"its policy forbids plug-ins (`allow_plugins = false`), so it will not run "
                f"{name}. Use built-in steps and learners, or leave the site out."
            )


def strictest(*policies: Policy) -> Policy:
    return Policy(
        min_cell=max(policy.min_cell for policy in policies),
        allow_opaque=all(policy.allow_opaque for policy in policies),
        allow_row_models=all(policy.allow_row_models for policy in policies),
        allow_plugins=all(policy.allow_plugins for policy in policies),
    )


def refuse_unless(holds: bool, what: str, remedy: str = "") -> None:
    if not holds:
        raise DisclosureError(f"its disclosure rules refuse to send {what}. {remedy}".strip())
