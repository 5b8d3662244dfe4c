"""Rounds: one request to every site that has work, through the network model and the ledger."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from secrets import token_hex
from typing import Any

from estimators.prediction import Key
from fedsim.errors import DisclosureError, FederationError, InputError, SiteLostError
from fedsim.protocol.board import Board
from fedsim.protocol.codec import declare, decode, encode
from fedsim.protocol.messages import Refusal, Request
from fedsim.study.schema import Federation, Network
from fedsim.transport.base import Transport
from fedsim.transport.ledger import COORDINATOR, Entry, Ledger
from fedsim.transport.network import Connection, Fate

_MOST_RESTARTS = 3  # of one site in one round
_ERRORS = {"input": InputError, "disclosure": DisclosureError}


@declare
@dataclass(frozen=True)
class Post:
    """One entry of the board: who may see it (None for all), and whose fitted model it relays."""

    payload: bytes
    audience: tuple[str, ...] | None
    origin: str | None
    opaque: bool


@declare
@dataclass
class Tally:
    """Rounds and simulated seconds by phase, and what had to be repeated."""

    rounds: dict[str, int] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    retries: int = 0
    restarts: int = 0


@dataclass
class _Exchange:
    """One site's progress within a round."""

    request: Request
    attempt: int = 0
    restarts: int = 0
    elapsed: float = 0.0


class Channel:
    def __init__(
        self,
        transport: Transport,
        ledger: Ledger,
        settings: Federation,
        network: Network,
        seed: str,
    ) -> None:
        self.transport, self.ledger = transport, ledger
        self.tally = Tally()
        self.phase = ""
        self._settings, self._network, self._seed = settings, network, seed
        self._links: dict[str, Connection] = {}
        self._opaque: dict[str, bool] = {}
        self.begin(())

    def begin(self, posts: Iterable[Post]) -> None:
        """Open a session with a fresh board, or with the posts of a checkpoint."""
        self.posts = list(posts)
        self.board = Board(decode(post.payload) for post in self.posts)
        self._session = token_hex(8)
        self._seen: dict[str, tuple[int, int]] = defaultdict(lambda: (0, 0))  # scanned, received

    @property
    def rounds(self) -> int:
        return sum(self.tally.rounds.values())

    def post(
        self, key: Key, value: Any, to: Iterable[str] | None = None, origin: str | None = None
    ) -> None:
        """Put a fact on the board. It reaches a site with that site's next request."""
        audience = None if to is None else tuple(to)
        opaque = self._opaque.get(origin or "", False)
        self.posts.append(Post(encode((key, value)), audience, origin, opaque))
        self.board[key] = value

    def ask(self, requests: Mapping[str, Request]) -> dict[str, Any]:
        """Run one round. Replies come in the order of site names, so that sums are reproducible."""
        if self.rounds == self._settings.max_rounds:
            raise InputError(f"All {self.rounds} rounds are spent. Raise `federation.max_rounds`.")
        self.tally.rounds[self.phase] = self.tally.rounds.get(self.phase, 0) + 1
        exchanges = {site: _Exchange(requests[site]) for site in sorted(requests)}
        replies: dict[str, Any] = {}
        number, start = self.rounds, sum(self.tally.seconds.values())
        try:
            for site in sorted(exchanges.keys() - self._links.keys()):
                self._links[site] = Connection(self._network, site, self._seed)
            for site, link in self._links.items():
                if link.crashes_in(number):  # also a site that has no work in this round
                    self._restart(site, 0)
            while waiting := {s: e for s, e in exchanges.items() if s not in replies}:
                replies |= self._attempt(waiting, number, start)
        finally:
            longest = max((exchange.elapsed for exchange in exchanges.values()), default=0.0)
            self.tally.seconds[self.phase] = self.tally.seconds.get(self.phase, 0.0) + longest
            self.ledger.flush()
        for site in exchanges:
            if isinstance(refusal := replies[site], Refusal):
                raise _ERRORS.get(refusal.cause, FederationError)(f"Site {site}: {refusal.message}")
        return {site: replies[site] for site in exchanges}

    def _attempt(self, waiting: dict[str, _Exchange], number: int, start: float) -> dict[str, Any]:
        """Send once to every waiting site, and return the replies that got through."""
        fates, envelopes, copies = {}, {}, {}
        for site, exchange in waiting.items():
            if exchange.attempt > self._settings.retries:
                raise _lost(site, self.phase, f"{exchange.attempt} attempts")
            fates[site] = fate = self._links[site].fate(
                number, exchange.attempt, start + exchange.elapsed
            )
            envelope, entry = self._envelope(site, exchange.request, number)
            exchange.elapsed += self._links[site].transfer(len(envelope))
            self.ledger.record(entry if fate.arrives else entry | {"status": "lost"}, envelope)
            if fate.arrives:
                envelopes[site] = envelope
                if fate.duplicated:
                    copies[site] = envelope
                    self.ledger.record(entry | {"status": "duplicate"}, envelope)
        answers = self.transport.call(envelopes, self._settings.timeout)
        replies = {}
        for site, exchange in waiting.items():
            if site in envelopes and site not in answers:
                self._restart(site, exchange.restarts)
                exchange.restarts += 1
                continue
            reply = self._receive(site, exchange, fates[site], answers.pop(site, None), number)
            if reply is not None:
                replies[site] = reply
        if copies:
            for site, answer in self.transport.call(copies, self._settings.timeout).items():
                self._record_reply(site, waiting[site], answer, number, "duplicate")
        return replies

    def _envelope(self, site: str, request: Request, number: int) -> tuple[bytes, Entry]:
        scanned, received = self._seen[site]
        posts = self._news(site, scanned)
        envelope = encode((self._session, received, [post.payload for post in posts], request))
        entry = self._entry(number, COORDINATOR, site, type(request).__name__, envelope)
        if posts:
            entry["relays"] = sorted({post.origin for post in posts if post.origin})
            entry["opaque"] = any(post.opaque for post in posts)
        return envelope, entry

    def _news(self, site: str, scanned: int) -> list[Post]:
        return [p for p in self.posts[scanned:] if p.audience is None or site in p.audience]

    def _receive(
        self, site: str, exchange: _Exchange, fate: Fate, answer: bytes | None, number: int
    ) -> Any:
        link, status = self._links[site], "delivered" if fate.returns else "lost"
        reply = answer and self._record_reply(site, exchange, answer, number, status)
        if answer is None or not fate.returns:
            exchange.elapsed += link.patience(exchange.attempt)
            exchange.attempt += 1
            self.tally.retries += 1
            return None
        exchange.elapsed += fate.delay + link.transfer(len(answer))
        if isinstance(reply, Refusal) and reply.cause == "stale":
            del self._seen[site]
            return None
        scanned, received = self._seen[site]
        self._seen[site] = len(self.posts), received + len(self._news(site, scanned))
        return reply

    def _record_reply(
        self, site: str, exchange: _Exchange, answer: bytes, number: int, status: str
    ) -> Any:
        stamp, reply = decode(answer)
        entry = self._entry(number, site, COORDINATOR, type(reply).__name__, answer)
        entry.update(status=status, answers=type(exchange.request).__name__)
        entry.update(rows=stamp.rows, opaque=stamp.opaque)
        if isinstance(reply, Refusal):
            entry["refused"] = f"{reply.cause}: {reply.message}"
        self._opaque[site] = stamp.opaque
        self.ledger.record(entry, answer)
        return reply

    def _entry(self, number: int, sender: str, receiver: str, kind: str, payload: bytes) -> Entry:
        return {
            "round": number,
            "phase": self.phase,
            "sender": sender,
            "receiver": receiver,
            "kind": kind,
            "bytes": len(payload),
            "status": "delivered",
        }

    def _restart(self, site: str, earlier: int) -> None:
        self.tally.restarts += 1
        if earlier == _MOST_RESTARTS or not self.transport.restart(site, self._settings.timeout):
            raise _lost(site, self.phase, "restarting it")


def _lost(site: str, phase: str, effort: str) -> SiteLostError:
    return SiteLostError(
        f"Site {site} did not answer in the {phase} phase, despite {effort}. Raise "
        "`federation.retries` or `federation.timeout`, or set `federation.on_site_loss = "
        '"continue"`.',
        site,
    )
