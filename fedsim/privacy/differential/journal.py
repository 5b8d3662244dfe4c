"""A site's record of its replies in one run, so that it never draws noise twice."""

import time
from hashlib import sha256
from pathlib import Path

from fedsim.errors import DisclosureError
from fedsim.kernel.codec import decode, encode
from fedsim.kernel.messages import Reply
from fedsim.storage.atomic import write_for_good
from fedsim.storage.state import RESUMABLE_SECONDS


class Journal:
    """`replies` are by the digest of their request. Without a folder it lasts only in memory."""

    def __init__(self, site: str, run: str, folder: Path | None = None) -> None:
        self.replies: dict[str, Reply] = {}
        self._path = folder and folder / f"releases-{sha256(encode([site, run])).hexdigest()}"
        if self._path and self._path.exists():
            try:
                self.replies = dict(decode(self._path.read_bytes()))
            except (ValueError, TypeError, KeyError):
                raise DisclosureError(
                    "its record of what it released in this run is damaged, so it will release no "
                    "more. A run in a new output folder spends a new budget."
                ) from None

    def write(self, request: str, reply: Reply) -> None:
        self.replies[request] = reply
        if self._path:
            write_for_good(self._path, encode(self.replies))


def forget_old_runs(folder: Path) -> None:
    """They can then no longer resume. What they spent stays in the books."""
    for old in folder.glob("releases-*"):
        if old.stat().st_mtime < time.time() - RESUMABLE_SECONDS:
            old.unlink()
