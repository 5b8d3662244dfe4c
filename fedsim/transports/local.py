"""The transport that stays in this process."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar

from fedsim.kernel.coordinator.transport import Transport
from fedsim.kernel.site.answering import Site

T = TypeVar("T")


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
