"""The output folder. Nothing in it is ever overwritten: it is moved to `earlier-N` first.

A run works in `unfinished`, and moves its files up when it is done, `result.json` last. So a
folder with a `result.json` holds one whole result.
"""

import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from fedsim.errors import InputError
from fedsim.storage.atomic import write_atomically
from fedsim.storage.locks import locked

RESULT = "result.json"
LEDGER = "ledger.jsonl"
PAYLOADS = "payloads"
COVARIANCE = "covariance.npz"
UNFINISHED = "unfinished"
RESULT_FILES = (RESULT, "pairs.csv", "report.html", COVARIANCE, LEDGER, PAYLOADS)
_FINGERPRINT = "fingerprint"


@contextmanager
def staged(
    folder: Path, names: Collection[str], overwrite: bool, fingerprint: str | None = None
) -> Iterator[Path]:
    """Give a working folder, and publish the files in `names` from it; the first marks the end.

    A failed run's working folder stays, and is resumed by a run with the same fingerprint.
    """
    with locked(folder):
        work = folder / UNFINISHED
        marker = next(iter(names))
        present = [folder / name for name in names if (folder / name).exists()]
        interrupted = (work / marker).exists() and not (folder / marker).exists()
        if present and not overwrite and not interrupted:
            raise InputError(
                f"{folder} already holds {present[0].name}. Choose another folder, or pass "
                "--overwrite (overwrite=True) to move the earlier result into a subfolder."
            )
        known = work / _FINGERPRINT
        if work.exists() and (
            interrupted or not known.exists() or known.read_text("utf-8", "replace") != fingerprint
        ):
            _set_aside(
                folder,
                [
                    *work.iterdir(),
                    *[p for p in present if interrupted and not (work / p.name).exists()],
                ],
            )
        work.mkdir(exist_ok=True)
        if fingerprint is not None:
            write_atomically(known, fingerprint)
        yield work
        _set_aside(folder, [path for path in present if path.exists()])
        for name in reversed(list(names)):
            if (work / name).exists():
                (work / name).rename(folder / name)
        shutil.rmtree(work)


def _set_aside(folder: Path, paths: list[Path]) -> None:
    if paths:
        earlier = next(path for n in count(1) if not (path := folder / f"earlier-{n}").exists())
        earlier.mkdir()
        for path in paths:
            path.rename(earlier / path.name)


def give_up(work: Path) -> None:
    """The next run sets this working folder aside, in place of resuming it."""
    (work / _FINGERPRINT).unlink(missing_ok=True)
