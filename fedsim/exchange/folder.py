"""The exchange itself: one flat folder that `fsspec` can reach. Nothing in it is trusted."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from secrets import token_hex
from typing import BinaryIO

from fedsim.errors import FedsimError, InputError, MachineError, last_line
from fedsim.exchange.parcels import BadFileError

_PASSWORD = re.compile(r"(?<=://)[^/]*@")
_FOR_ALL_TO_READ = 0o644  # the parties are different users, and each file is encrypted
POLL_SECONDS = 1.0


class ExchangeError(MachineError):
    """The exchange cannot be reached for now. The run is as it was."""


class ExchangeFolder:
    def __init__(self, location: str) -> None:
        self.title = _PASSWORD.sub("", location)
        self._location = location
        self._intact: dict[str, object] = {}  # how each of this party's own files was last listed
        self._listed: dict[str, dict[str, object]] = {}
        self._connect()

    def names(self) -> list[str]:
        """Look afresh. The other methods go by this listing."""
        with self._reaching():
            self._files.invalidate_cache()
            listed = (
                self._files.ls(self._root, detail=True) if self._files.exists(self._root) else []
            )
        self._listed = {each["name"].rpartition("/")[2]: each for each in listed}
        return sorted(self._listed)

    @contextmanager
    def reading(self, name: str) -> Iterator[tuple[BinaryIO, int]]:
        """A listed file and its length. A link, or a pipe that would never end, is refused."""
        if not self._is_plain_file(name):
            raise BadFileError(f"Refused {name}: it is no plain file.")
        with self._reaching(name), self._files.open(f"{self._root}/{name}", "rb") as file:
            yield file, int(str(self._listed[name]["size"]))

    def ensure(self, name: str, content: bytes) -> bool:
        """Write a file, unless it is there as it should be. Say whether it had to be written."""
        if name in self._listed and self._holds(name, content):
            return False
        path = f"{self._root}/{name}"
        draft = f"{self._root}/.{token_hex(6)}.part"
        with self._reaching(name):
            if not self._listed:
                self._files.makedirs(self._root, exist_ok=True)
            self._files.pipe_file(draft, content)
            try:
                self._publish(draft, path)
            except OSError:
                with suppress(OSError):
                    self._files.rm_file(draft)
                raise
        return True

    def _publish(self, draft: str, path: str) -> None:
        if "file" in self._files.protocol:
            Path(draft).chmod(_FOR_ALL_TO_READ)
            Path(draft).replace(path)
        else:
            self._files.mv(draft, path)

    def _holds(self, name: str, content: bytes) -> bool:
        listed = self._listed[name]
        if not self._is_plain_file(name) or listed["size"] != len(content):
            return False
        if self._intact.get(name) != listed:
            with suppress(ExchangeError), self.reading(name) as (file, _):
                if file.read(len(content)) == content:
                    self._intact[name] = listed
        return self._intact.get(name) == listed

    def _is_plain_file(self, name: str) -> bool:
        return self._listed[name]["type"] == "file" and not self._listed[name].get("islink")

    def _connect(self) -> None:
        from fsspec.core import url_to_fs

        with self._reaching():
            try:
                self._files, root = url_to_fs(self._location, skip_instance_cache=True)
            except (ImportError, ValueError) as error:
                raise InputError(
                    f"Cannot use the exchange {self.title}: {last_line(error)}. SFTP needs the "
                    "package paramiko, and S3 needs s3fs."
                ) from None
        self._root = root.rstrip("/")

    def reconnect(self) -> None:
        """After an `ExchangeError`, for a party that is left running."""
        with suppress(ExchangeError):
            self._connect()

    @contextmanager
    def _reaching(self, name: str = "") -> Iterator[None]:
        try:
            yield
        except FedsimError:
            raise
        except Exception as error:  # each kind of store raises errors of its own
            cause = _PASSWORD.sub("", getattr(error, "strerror", None) or last_line(error))
            where = f"{name} in the exchange" if name else "the exchange"
            raise ExchangeError(
                f"Cannot use {where} {self.title}: {cause or type(error).__name__}. Nothing is "
                "lost: mend that, and run the same command again."
            ) from None
