"""A site's lasting record of what every run has spent of its rows' privacy.

There is one JSON file for each name of an account, with a debit for each release.
"""

from collections import defaultdict
from collections.abc import Iterable
from hashlib import sha256
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, PositiveFloat, ValidationError

from fedsim.errors import DisclosureError
from fedsim.kernel.privacy_terms import Account
from fedsim.storage.atomic import write_for_good


class Debit(BaseModel):
    run: str
    site: str
    is_part: bool
    rho: PositiveFloat


class _Book(BaseModel):
    """The debits are by the name of their release, so that none is entered twice."""

    format: Literal[1] = 1
    debits: dict[str, Debit] = {}


def rho_of(debits: Iterable[Debit]) -> float:
    """The most that any one row has borne. A row is in only one of a run's parts."""
    whole = 0.0
    parts: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for debit in debits:
        if debit.is_part:
            parts[debit.run][debit.site] += debit.rho
        else:
            whole += debit.rho
    return whole + sum(max(by_site.values()) for by_site in parts.values())


class Books:
    """Those of one account. The caller holds the folder's lock."""

    def __init__(self, folder: Path | None, account: Account) -> None:
        digests = (sha256(name.encode(errors="replace")).hexdigest() for name in account.names)
        self._paths = [folder / f"account-{digest}.json" for digest in digests if folder]
        self._books = [_read(path) for path in self._paths]
        self.debits = {name: x for book in self._books for name, x in book.debits.items()}

    def enter(self, debits: dict[str, Debit]) -> None:
        """Under every name, each of which then has what the others knew."""
        self.debits |= debits
        for path, book in zip(self._paths, self._books, strict=True):
            if book.debits != self.debits:
                book.debits = dict(self.debits)
                write_for_good(path, book.model_dump_json(indent=1))


def _read(path: Path) -> _Book:
    try:
        return _Book.model_validate_json(path.read_bytes())
    except FileNotFoundError:
        return _Book()
    except ValidationError:
        raise DisclosureError(
            f"its account of the privacy that it has spent, {path.name}, is damaged or from a "
            "later fedsim, so it will release nothing. Restore that file in its state folder, or "
            "upgrade."
        ) from None
