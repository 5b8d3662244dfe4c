"""Where a privacy layer meets an exchange. These defaults hide nothing; see `fedsim.privacy`."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from fedsim.kernel.contributions import Array
from fedsim.kernel.messages import Farewell, Reply
from fedsim.kernel.seeds import Tokens
from fedsim.kernel.steps import Shape


class Summand(NamedTuple):
    """A part that is declared as summed: its shape as it is sent, and the sites that add to it."""

    output: str
    key: Hashable
    shape: Shape
    among: tuple[str, ...]
    bounded: bool


class SiteLayer:
    """Stands between a site's gate and the network, for one analysis."""

    def receive(self, key: Hashable, value: Any) -> Any:
        """A post, as steps are to see it."""
        return value

    def require_same_rows(self, digest: bytes) -> None:
        """Called with a digest of the site's rows, before a session's first step."""

    def send(self, reply: Reply, exchange: str, summands: Callable[[], list[Summand]]) -> Reply:
        """A reply, as it is to leave. `exchange` names one round of one session, and no other."""
        return reply


class Publish(Protocol):
    def __call__(
        self,
        fact: Any,
        key: Hashable = None,
        to: Iterable[str] | None = None,
        lasting: bool = False,
    ) -> None: ...


class CoordinatorLayer:
    """Its counterpart at the coordinator."""

    def begin(self, publish: Publish, tokens: Tokens) -> None:
        """Called before the first round of an analysis."""

    def heard(self, replies: Mapping[str, Reply], publish: Publish) -> None:
        """Called with each round's replies."""

    def relaying(
        self, sender: str, reply: Reply, to: Iterable[str] | None, publish: Publish
    ) -> None:
        """Called before a part of a reply is passed on."""

    def farewell(self, facts: Iterable[Any]) -> Farewell | None:
        """What to tell the sites when the analysis that has published these facts is over."""
        return None

    def add(self, values: Sequence[Any]) -> Array:
        """The total of each site's value for one part, in the order of their names."""
        total = np.array(values[0], dtype=float)
        for value in values[1:]:
            total += value
        return total
