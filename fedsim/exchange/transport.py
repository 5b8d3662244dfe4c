"""The coordinator's transport through an exchange.

It keeps every parcel that it sends or accepts. The coordinator is deterministic, so each start
replays the run from those, as far as the first exchange that some site has yet to answer.
"""

import io
import json
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from hashlib import sha256
from itertools import count
from math import inf
from pathlib import Path
from secrets import token_hex
from typing import TypeVar

from fedsim.errors import ReplayError
from fedsim.exchange.folder import POLL_SECONDS, ExchangeError, ExchangeFolder
from fedsim.exchange.identities import PrivateKeys
from fedsim.exchange.parcels import Address, BadFileError, Parcel, pack, read_header, unpack
from fedsim.exchange.proposal import Proposal
from fedsim.kernel.codec import decode
from fedsim.kernel.coordinator.transport import Transport
from fedsim.kernel.ledger import DAMAGE
from fedsim.kernel.messages import Farewell, Refusal, Reply
from fedsim.storage.atomic import write_for_good

T = TypeVar("T")

_STATE = "run.json"
_STATE_FORMAT = 1


class AwaitedError(Exception):
    """Sites have yet to answer. It is no `FedsimError`, which a bootstrap would take for a failed
    draw."""


class ExchangeTransport:
    """`kept` is its own folder. With `wait` it polls, and tells that function whom it waits for.

    Sites that it goes `without` count as lost, from the first exchange that they leave unanswered.
    """

    def __init__(
        self,
        proposal: Proposal,
        keys: PrivateKeys,
        folder: ExchangeFolder,
        kept: Path,
        without: Sequence[str] = (),
        wait: Callable[[str], None] | None = None,
    ) -> None:
        self._proposal = proposal
        self._keys = keys
        self._folder = folder
        self._kept = kept
        self._wait = wait
        self._giving_up = without
        self._numbers = count(1)
        kept.mkdir(exist_ok=True)
        if not (kept / _STATE).exists():
            self._save(token_hex(8), {})
        state = json.loads((kept / _STATE).read_text(encoding="utf-8"))
        self.run: str = state["run"]
        self._lost_from: dict[str, int] = state["lost_from"]

    @property
    def goes_without(self) -> bool:
        return bool(self._lost_from or self._giving_up)

    def call(self, envelopes: Mapping[str, bytes], timeout: float) -> dict[str, bytes]:
        if all(isinstance(decode(each), Farewell) for each in envelopes.values()):
            return {}  # `end` stands for it
        number = next(self._numbers)
        requests = {self._address(site, number): each for site, each in envelopes.items()}
        self._give_up(number, [x.site for x in requests if not self._path(x.of_reply).exists()])
        requests = {
            x: each for x, each in requests.items() if self._lost_from.get(x.site, inf) > number
        }
        for address, envelope in requests.items():
            self._keep_request(address, envelope)
        told = ""
        while awaited := self._collect(requests):
            text = f"Exchange {number} waits for {', '.join(awaited)}."
            text = "\n".join([text, *filter(None, awaited.values())])
            if self._wait is None:
                raise AwaitedError(text)
            if text != told:
                self._wait(told := text)
            time.sleep(POLL_SECONDS)
        return {address.site: self._open_kept(address.of_reply).body for address in requests}

    def restart(self, site: str, timeout: float) -> bool:
        return False

    def map(self, work: Callable[[Transport, int], T], items: Iterable[int]) -> Iterator[T]:
        return (work(self, item) for item in items)

    def end(self) -> None:
        """Tell every site, so that it destroys the run's keys and stops watching."""
        number = next(self._numbers)
        self._folder.names()
        for site, reader in self._proposal.sites.items():
            address = self._address(site, number)
            self._folder.ensure(
                address.name, pack(address, Parcel("end", b"", b""), self._keys, reader)
            )

    def _address(self, site: str, number: int) -> Address:
        return Address(self._proposal.digest, self.run, number, site, "to")

    def _path(self, address: Address) -> Path:
        return self._kept / address.name

    def _give_up(self, number: int, unanswered: list[str]) -> None:
        lost = [x for x in unanswered if x in self._giving_up and x not in self._lost_from]
        if lost:
            self._lost_from |= dict.fromkeys(lost, number)
            self._save(self.run, self._lost_from)

    def _save(self, run: str, lost_from: Mapping[str, int]) -> None:
        state = {"format": _STATE_FORMAT, "run": run, "lost_from": lost_from}
        write_for_good(self._kept / _STATE, json.dumps(state))

    def _keep_request(self, address: Address, envelope: bytes) -> None:
        digest = sha256(envelope).digest()
        path = self._path(address)
        if not path.exists():
            reader = self._proposal.sites[address.site]
            write_for_good(
                path, pack(address, Parcel("request", digest, envelope), self._keys, reader)
            )
            return
        with path.open("rb") as file:
            header = read_header(file, path.stat().st_size, address, self._keys.public)
        if header.request != digest:
            raise ReplayError(f"exchange {address.number} would now ask something else")

    def _collect(self, requests: Mapping[Address, bytes]) -> dict[str, str]:
        """Accept what has come. Gives the sites that are still awaited, each with any reason."""
        waiting = [x for x in requests if not self._path(x.of_reply).exists()]
        try:
            names = set(self._folder.names()) if waiting else set()
            awaited = {}
            for address in waiting:
                self._folder.ensure(address.name, self._path(address).read_bytes())
                has_come = address.of_reply.name in names
                reason = self._accept(address.of_reply, requests[address]) if has_come else ""
                if reason is not None:
                    awaited[address.site] = reason
        except ExchangeError as error:
            if self._wait is None:
                raise
            self._folder.reconnect()
            return dict.fromkeys((x.site for x in waiting), "") | {waiting[0].site: str(error)}
        return awaited

    def _accept(self, address: Address, envelope: bytes) -> str | None:
        """None if the file is the site's reply, and otherwise why it is still awaited."""
        sender = self._proposal.sites[address.site]
        try:
            with self._folder.reading(address.name) as (file, length):
                read_header(file, length, address, sender)
                file.seek(0)
                content = file.read(length)
            parcel = unpack(io.BytesIO(content), len(content), address, sender, self._keys)
        except BadFileError as error:
            return f"{error} Site {address.site} writes it again when it next runs."
        if parcel.request != sha256(envelope).digest():
            return f"Refused {address.name}: it answers another request."
        if parcel.kind != "reply":
            return f"Site {address.site} holds back: {parcel.body.decode(errors='replace')[:600]}"
        if not _is_message(parcel.body):
            return f"Refused {address.name}: it holds no reply."
        write_for_good(self._path(address), content)
        return None

    def _open_kept(self, address: Address) -> Parcel:
        path = self._path(address)
        with path.open("rb") as file:
            return unpack(
                file, path.stat().st_size, address, self._proposal.sites[address.site], self._keys
            )


def _is_message(body: bytes) -> bool:
    try:
        return isinstance(decode(body), Reply | Refusal)
    except DAMAGE:
        return False
