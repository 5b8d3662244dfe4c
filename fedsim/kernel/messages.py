"""The three things that cross the boundary. See `codec` for their bytes."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from fedsim.kernel.codec import declare

FEW = -1
"""Stands for a count that is above zero but below `min_cell`."""


@declare
@dataclass(frozen=True)
class Envelope:
    """A request, with the posts that the site lacks. `first_post` counts those that it has."""

    session: str
    first_post: int
    posts: tuple[bytes, ...]
    request: Any


class Part(NamedTuple):
    """One array, list or model of a reply, and how many patients the gate counted behind it."""

    output: str
    key: Hashable
    value: Any
    patients: int | None


@declare
@dataclass(frozen=True)
class Reply:
    """What passed the gate. `fewest` is the fewest patients behind any part."""

    parts: tuple[Part, ...]
    notes: tuple[str, ...]
    min_cell: int
    fewest: int | None
    opaque: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", tuple(map(Part._make, self.parts)))


@declare
@dataclass(frozen=True)
class Refusal:
    """A "stale" site has restarted, and must be sent every post again."""

    cause: Literal["input", "disclosure", "failure", "stale"]
    message: str
