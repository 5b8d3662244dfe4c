"""A site's record of what it has released in one run, so that it never draws noise twice."""

import time
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from fedsim.errors import DisclosureError
from fedsim.kernel.codec import decode, encode
from fedsim.kernel.messages import Reply
from fedsim.storage.atomic import private_folder, write_atomically

_KEPT_SECONDS = 90 * 24 * 3600


class Journal:
    """It is on the site's own disk, unless the noise is seeded and so repeats by itself."""

    def __init__(self, site: str, run: str, on_disk: bool) -> None:
        self._path = _path_of(site, run) if on_disk else None
        self._replies: dict[str, Reply] = {}

    def read(self) -> dict[str, Reply]:
        """Each reply, by the digest of its request."""
        if self._path and self._path.exists():
            try:
                self._replies = dict(decode(self._path.read_bytes()))
            except (ValueError, TypeError, KeyError):
                raise DisclosureError(
                    "its record of what it released in this run is damaged, so it will release no "
                    "more. A run in a new output folder spends a new budget."
                ) from None
        return self._replies

    def write(self, request: str, reply: Reply) -> None:
        self._replies[request] = reply
        if self._path:
            write_atomically(self._path, encode(self._replies), private=True)


def _path_of(site: str, run: str) -> Path:
    folder = private_folder()
    if folder is None:
        raise DisclosureError(
            "it has no private folder in which to record what it releases. Point TMPDIR at a "
            "folder that it can write to."
        )
    for old in folder.glob("releases-*"):
        with suppress(OSError):
            if old.stat().st_mtime < time.time() - _KEPT_SECONDS:
                old.unlink()
    return folder / f"releases-{sha256(encode([site, run])).hexdigest()}"
