"""What the result of any protocol can do: give its document and its warnings, and be saved."""

import shutil
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

from fedsim.results.contents.base import Plain
from fedsim.results.contents.whole import RunContents
from fedsim.storage.folders import LEDGER, PAYLOADS, RESULT_FILES, staged

Home = Path | TemporaryDirectory[str]
"""The folder with a run's ledger. A temporary one lasts as long as the result that holds it."""


class AnyResult(ABC):
    def __init__(self, contents: RunContents, home: Home) -> None:
        self._contents = contents
        self._home = home

    @cached_property
    def document(self) -> Plain:
        """The contents of `result.json`."""
        return self._contents.as_plain()

    @property
    def warnings(self) -> list[str]:
        """All that was dropped, folded, truncated or left unconverged; the most serious first."""
        return list(self._contents.warnings)

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write the output folder.

        Args:
            folder: Where.
            overwrite: Move an earlier result there to a subfolder, in place of refusing.

        Example:
            >>> result.save("out/saved")
        """
        with staged(Path(folder), RESULT_FILES, overwrite) as work:
            own = self._home if isinstance(self._home, Path) else Path(self._home.name)
            if (own / LEDGER).exists():
                shutil.copy(own / LEDGER, work)
            if (own / PAYLOADS).exists():
                shutil.copytree(own / PAYLOADS, work / PAYLOADS)
            self._write_files(work)

    def __repr__(self) -> str:
        return self.summary()

    @abstractmethod
    def summary(self) -> str:
        """The text that the command line prints."""

    @abstractmethod
    def _write_files(self, folder: Path) -> None:
        """Write all but the ledger, `result.json` last."""
