"""Disclosure rules: a site's own, and the study's."""

from dataclasses import dataclass
from typing import Annotated, Any, NoReturn

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from fedsim.errors import DisclosureError, TooFewError
from fedsim.kernel.codec import declare
from fedsim.kernel.settings import SettingsTable

DEFAULT_DELTA = 1e-6
"""Of a private run, and that at which a policy's total is taken if it gives none."""


@declare
class Policy(SettingsTable):
    """The defaults forbid nothing, so that each source of rules states only what it insists on."""

    min_cell: PositiveInt = 1
    secure: bool = False
    allow_opaque: bool = True
    allow_row_models: bool = True
    allow_plugins: bool = True
    allow_subsets: bool = True  # sums with and without some site
    allow_paper_presets: bool = True  # they do without the rules that count events
    max_bootstrap: NonNegativeInt | None = None
    max_fits: PositiveInt | None = None  # of one model: folds × repeats
    max_rounds: PositiveInt | None = None
    max_epsilon: PositiveFloat | None = None  # each of these three demands differential privacy
    max_delta: PositiveFloat | None = None
    total_epsilon: PositiveFloat | None = None  # over all runs, at `max_delta`

    @property
    def demands_privacy(self) -> bool:
        return bool(self.max_epsilon or self.max_delta or self.total_epsilon)

    def require_privacy(self, epsilon: float | None = None, delta: float | None = None) -> None:
        """Of a run with that budget, or with none."""
        for name, asked, most in (
            ("epsilon", epsilon, self.max_epsilon),
            ("epsilon", epsilon, self.total_epsilon),
            ("delta", epsilon and delta, self.max_delta),
        ):
            if most is not None and (asked is None or asked > most):
                raise DisclosureError(
                    f"its policy demands differential privacy with `privacy.{name}` at most "
                    f"{most:g}. Set that, or leave the site out."
                )

    def require_plugins(self, name: str) -> None:
        """Call this before a user's code is unpickled, which is what runs it."""
        if not self.allow_plugins:
            raise DisclosureError(
                f"its policy forbids plug-ins (`allow_plugins = false`), so it will not run "
                f"{name}. Use built-in steps and learners, or leave the site out."
            )

    def require_paper_presets(self) -> None:
        if not self.allow_paper_presets:
            raise DisclosureError(
                "its policy forbids the paper's presets (`allow_paper_presets = false`), under "
                'which a sum can rest on one patient\'s event. Set `analysis.preset = "auto"`, or '
                "leave the site out."
            )

    def require_subsets(self) -> None:
        if not self.allow_subsets:
            raise DisclosureError(
                "its policy forbids sums with and without a site (`allow_subsets = false`), as in "
                "a region study, under partial participation, or after the loss of a site. Run one "
                "analysis of all sites, or leave the site out."
            )

    def require_within(self, key: str, wanted: int, what: str) -> None:
        most = getattr(self, key)
        if most is not None and wanted > most:
            raise DisclosureError(
                f"its policy allows {f'at most {most}' if most else 'no'} {what} (`{key} = "
                f"{most}`). "
                "Ask for fewer, or leave the site out."
            )


class PolicyFile(Policy):
    """A site's policy with what only the site may hold. It is undeclared, so it cannot be sent."""

    secret: str | None = Field(None, min_length=32, repr=False)
    peers: dict[str, Annotated[str, Field(pattern="^[0-9a-f]{64}$")]] = Field(default_factory=dict)


@declare
@dataclass(frozen=True)
class Subsets:
    """Published where sums are taken with and without some site."""


def strictest(*policies: Policy) -> Policy:
    def values(key: str) -> list[Any]:
        return [getattr(each, key) for each in policies if getattr(each, key) is not None]

    caps = (key for key in Policy.model_fields if key.startswith(("max_", "total_")))
    return Policy(
        min_cell=max(values("min_cell")),
        secure=any(values("secure")),
        **{key: all(values(key)) for key in Policy.model_fields if key.startswith("allow_")},
        **{key: min(values(key), default=None) for key in caps},
    )


def refuse_unless(holds: bool, what: str, remedy: str = "") -> None:
    if not holds:
        refuse(what, remedy)


def refuse(what: str, remedy: str = "") -> NoReturn:
    raise DisclosureError(f"its disclosure rules refuse to send {what}. {remedy}".strip())


def refuse_as_too_few(what: str, remedy: str = "") -> NoReturn:
    raise TooFewError(f"its disclosure rules refuse to send {what}. {remedy}".strip())
