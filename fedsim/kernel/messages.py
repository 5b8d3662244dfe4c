"""The things that cross the boundary. See `codec` for their bytes."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from fedsim.kernel.codec import declare
from fedsim.kernel.privacy_terms import PrivateRequest

Protection = Literal["readable", "relayed", "masked", "sealed"]
READABLE: Protection = "readable"
RELAYED: Protection = "relayed"  # meant for other sites, but not sealed
MASKED: Protection = "masked"
SEALED: Protection = "sealed"


@declare
@dataclass(frozen=True)
class Envelope:
    """A request, with the posts that the site lacks. `first_post` counts those that it has.

    `asked` names the sites in the round, where the step has a sum over all of them.
    """

    session: str
    round: int
    asked: tuple[str, ...]
    first_post: int
    posts: tuple[bytes, ...]
    request: Any

    @property
    def steps(self) -> tuple[Any, ...]:
        """All that it asks for, without any share of a privacy budget."""
        asked = self.request.request if isinstance(self.request, PrivateRequest) else self.request
        return asked if isinstance(asked, tuple) else (asked,)


@declare
@dataclass(frozen=True)
class Farewell:
    """Sent in place of an envelope when a run is over, so that the site destroys its keys.

    It is no round, and the answer is empty.
    """

    run: bytes


@declare
@dataclass(frozen=True)
class RelayKey:
    """Names what one site's step relayed, where its output has no keys of its own."""

    output: str
    site: str


class Part(NamedTuple):
    """One array, list or model of a reply, and how many patients the gate counted behind it."""

    output: str
    key: Hashable
    value: Any
    patients: int | None
    protection: Protection = READABLE

    def post_name(self, site: str) -> Hashable:
        """Its key in the shared state, once it is relayed."""
        return RelayKey(self.output, site) if self.key is None else self.key


@declare
@dataclass(frozen=True)
class Charge:
    """What one part of a private reply cost, and the standard deviation of its noise."""

    release: str  # the same whenever the reply is repeated
    output: str
    key: Hashable
    words: str
    rho: float
    deviation: float


@declare
@dataclass(frozen=True)
class Reply:
    """What passed the gate. `fewest` is the fewest patients behind any part.

    A privacy layer adds the fewest sites in any of its masked sums, and any keys to pass on.
    """

    parts: tuple[Part, ...]
    notes: tuple[str, ...]
    risks: tuple[str, ...]
    min_cell: int
    fewest: int | None
    opaque: bool
    summed_among: int | None = None
    keys: Any = None
    cautions: tuple[str, ...] = ()
    charges: tuple[Charge, ...] = ()

    def __post_init__(self) -> None:
        """A message has its parts as plain tuples."""
        if self.parts and not isinstance(self.parts[0], Part):
            object.__setattr__(self, "parts", tuple(map(Part._make, self.parts)))


@declare
@dataclass(frozen=True)
class Refusal:
    """A "stale" site has restarted, and must be sent every post again.

    A "thin" one has too few patients for what was asked.
    """

    cause: Literal["input", "disclosure", "thin", "failure", "machine", "stale", "keys"]
    message: str
