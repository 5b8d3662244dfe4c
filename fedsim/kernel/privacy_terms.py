"""What the coordinator and a site say to each other about a privacy budget."""

from dataclasses import dataclass
from typing import Any

from fedsim.kernel.codec import declare


@declare
@dataclass(frozen=True)
class PrivacyTerms:
    """Published where a run is private. `run` names it, and stays the same when it is resumed.

    Only a site that is simulated accepts a `seed`.
    """

    epsilon: float
    delta: float
    run: str
    seed: int | None = None


@declare
@dataclass(frozen=True)
class PrivateRequest:
    """A step, with its `share` of the site's budget and the share that earlier ones have had."""

    request: Any
    share: float
    spent: float
