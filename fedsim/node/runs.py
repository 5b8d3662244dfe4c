"""What a site keeps of a run, so that it can stop at any point and go on."""

import json
import shutil
from collections.abc import Iterator
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import msgpack

from fedsim.kernel.codec import decode, encode
from fedsim.kernel.ledger import LedgerEntry
from fedsim.kernel.messages import Envelope
from fedsim.node.home import SiteHome
from fedsim.storage.atomic import write_atomically, write_for_good

RUN_FORMAT = 1
_BEGUN = "run.json"
_ENDED = "ended"


class KeptAnswer(NamedTuple):
    """A reply as a parcel, with its ledger entry. It waits until it `is_released`."""

    number: int
    parcel: bytes
    entry: LedgerEntry
    summary: str
    is_released: bool


class RunRecord:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @classmethod
    def of(cls, home: SiteHome, proposal: str, run: str) -> "RunRecord":
        return cls(home.folder("runs") / f"{proposal[:12]}-{run}")

    @classmethod
    def all_in(cls, home: SiteHome) -> Iterator["RunRecord"]:
        return (cls(path) for path in sorted(home.folder("runs").iterdir()) if path.is_dir())

    @property
    def has_ended(self) -> bool:
        return (self._folder / _ENDED).exists()

    def begun_with(self, approval: str, data: str) -> tuple[str, str]:
        """The approval and the digest of the data at its first request, which may be this one."""
        path = self._folder / _BEGUN
        if not path.exists():
            self._folder.mkdir(mode=0o700, exist_ok=True)
            write_for_good(
                path, json.dumps({"format": RUN_FORMAT, "approval": approval, "data": data})
            )
        begun = json.loads(path.read_bytes())
        return begun["approval"], begun["data"]

    def with_earlier_posts(self, envelope: Envelope) -> Envelope:
        """The same request for a site that has just started. It is as it came if posts are lacking,
        so that the site asks for them."""
        path = self._posts_of(envelope.session)
        earlier = decode(path.read_bytes()) if path.exists() else ()
        if len(earlier) < envelope.first_post:
            return envelope
        return replace(
            envelope, first_post=0, posts=(*earlier[: envelope.first_post], *envelope.posts)
        )

    def keep_posts(self, envelope: Envelope) -> None:
        if not envelope.first_post:
            write_atomically(self._posts_of(envelope.session), encode(envelope.posts), private=True)

    def last_answer(self) -> KeptAnswer | None:
        path = self._folder / "answer"
        return KeptAnswer(*msgpack.unpackb(path.read_bytes())) if path.exists() else None

    def keep_answer(self, answer: KeptAnswer) -> None:
        write_for_good(self._folder / "answer", msgpack.packb(answer))

    def review_file(self, number: int) -> Path:
        return self._folder / f"reply-{number}.txt"

    def end(self) -> None:
        """Only the mark stays, so that the run's files cannot be played to the site again."""
        self._folder.mkdir(mode=0o700, exist_ok=True)
        write_for_good(self._folder / _ENDED, "")
        for path in self._folder.iterdir():
            if path.is_dir():
                shutil.rmtree(path)
            elif path.name != _ENDED:
                path.unlink()

    @property
    def keys_folder(self) -> Path:
        return self._folder / "keys"

    def _posts_of(self, session: str) -> Path:
        return self._folder / f"posts-{sha256(repr(session).encode()).hexdigest()[:16]}"
