"""The little that the protocol asks of a transport, and the one that stays in this process."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Protocol, TypeVar

from fedsim.kernel.site import Site

T = TypeVar("T")


class Transport(Protocol):
    def call(self, envelopes: Mapping[str, bytes], timeout: float) -> dict[str, bytes]:
        """Deliver envelopes at once. A site that died or did not answer in time is absent."""

    def restart(self, site: str, timeout: float) -> bool:
        """End a site's process and wait for a fresh one. False if none came."""

    def map(self, work: Callable[["Transport", int], T], items: Iterable[int]) -> Iterator[T]:
        """Run independent pieces of coordination, and give their results in order."""


class LocalTransport:
    """The same sites, messages and gate, called one after another."""

    def __init__(self, makers: Mapping[str, Callable[[], Site]]) -> None:
        self._makers = makers
        self.sites = {name: make() for name, make in makers.items()}

    def call(self, envelopes: Mapping[str, bytes], timeout: float) -> dict[str, bytes]:
        return {name: self.sites[name].answer(envelope) for name, envelope in envelopes.items()}

    def restart(self, site: str, timeout: float) -> bool:
        self.sites[site] = self._makers[site]()
        return True

    def map(self, work: Callable[[Transport, int], T], items: Iterable[int]) -> Iterator[T]:
        return (work(self, item) for item in items)
