"""What the coordinator and a site say to each other about a privacy budget."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fedsim.kernel.codec import declare


@declare
@dataclass(frozen=True)
class PrivacyTerms:
    """Published where a run is private. `run` names it, and stays the same when it is resumed.

    Only a site that is simulated accepts a `seed`. `released` counts each site's releases in the
    run's earlier attempts, so that one that has lost its record knows it.
    """

    epsilon: float
    delta: float
    run: str
    seed: int | None = None
    released: dict[str, int] = field(default_factory=dict)


@declare
@dataclass(frozen=True)
class PrivateRequest:
    """A step, with its `share` of the site's budget and the share that earlier ones have had."""

    request: Any
    share: float
    spent: float


class Account(NamedTuple):
    """The rows to which a site's releases are charged, by each of the `names` that they have.

    None of those is the study's to choose. Where the site `is_part` of a common file, it shares no
    row with that run's other parts.
    """

    names: tuple[str, ...] = ()
    is_part: bool = False
