"""The little that the coordinator asks of a transport."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Protocol, TypeVar

T = TypeVar("T")


class Transport(Protocol):
    def call(self, envelopes: Mapping[str, bytes], timeout: float) -> dict[str, bytes]:
        """Deliver envelopes at once. A site that died or did not answer in time is absent."""

    def restart(self, site: str, timeout: float) -> bool:
        """End a site's process and wait for a fresh one. False if none came."""

    def map(self, work: Callable[["Transport", int], T], items: Iterable[int]) -> Iterator[T]:
        """Run independent pieces of coordination, and give their results in order."""
