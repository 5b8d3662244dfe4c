"""A site's own ledger: the coordinator's format, with each entry signed."""

import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from fedsim.exchange.identities import PrivateKeys, PublicKeys
from fedsim.kernel.ledger import FileLedger, LedgerEntry
from fedsim.privacy.keys import is_signed_by
from fedsim.storage.atomic import write_atomically
from fedsim.storage.folders import LEDGER

_END = "ledger.end"
_ADDED_LATER = ("format", "number", "signature", "hash")


def _statement(previous: str, entry: LedgerEntry) -> bytes:
    return json.dumps(
        ["fedsim entry", previous, {k: v for k, v in entry.items() if k not in _ADDED_LATER}]
    ).encode()


def entries_in(folder: Path) -> Iterator[LedgerEntry]:
    """Those that can be read. The audit names the others."""
    with (folder / LEDGER).open(encoding="ascii", errors="replace") as file:
        for line in file:
            with suppress(ValueError, RecursionError):
                if isinstance(entry := json.loads(line), dict):
                    yield entry


class SiteLedger:
    """An entry has its `run`, its `exchange` and the `approval` that it came under. The last hash
    also stands in a signed file of its own, so that a ledger cannot be cut short unseen."""

    def __init__(self, folder: Path, keys: PrivateKeys) -> None:
        self._folder = folder
        self._keys = keys
        self._chain = FileLedger(folder, keeps_payloads=False)
        self._entries = {self._name(entry): entry for entry in entries_in(folder)}
        self._is_whole = not _cut_short(folder, keys.public, list(self._entries.values()))
        if self._entries:  # after a crash, the end may be behind
            self._mark_end()

    def record_once(self, entry: LedgerEntry) -> None:
        if self._name(entry) in self._entries:
            return
        entry = json.loads(json.dumps(entry))
        entry["signature"] = self._keys.signing.sign(_statement(self._chain.head, entry)).hex()
        self._chain.record(entry, None)
        self._chain.flush()
        self._entries[self._name(entry)] = entry
        self._mark_end()

    def _mark_end(self) -> None:
        if self._is_whole:  # or else the old end stays, as evidence
            signature = self._keys.signing.sign(f"fedsim end {self._chain.head}".encode())
            write_atomically(self._folder / _END, f"{self._chain.head} {signature.hex()}")

    def replies_under(self, approval: str) -> list[LedgerEntry]:
        return [
            x for x in self._entries.values() if x.get("approval") == approval and "answers" in x
        ]

    @staticmethod
    def _name(entry: LedgerEntry) -> str:
        return repr([entry.get(key) for key in ("run", "exchange", "sender")])


def signature_problems(folder: Path, keys: PublicKeys) -> Iterator[str]:
    entries = list(entries_in(folder))
    for number, (before, entry) in enumerate(pairwise([{"hash": ""}, *entries]), start=1):
        if not _is_signed(keys, entry.get("signature"), _statement(str(before.get("hash")), entry)):
            yield f"Entry {number} is not as the site signed it."
    if _cut_short(folder, keys, entries):
        yield f"The ledger does not reach the end that {_END} records."


def _cut_short(folder: Path, keys: PublicKeys, entries: list[LedgerEntry]) -> bool:
    """A crash can leave the end one entry behind."""
    if not (folder / _END).exists():
        return len(entries) > 1
    head, _, signature = (folder / _END).read_text("ascii", "replace").partition(" ")
    is_signed = _is_signed(keys, signature, f"fedsim end {head}".encode())
    return not is_signed or head not in (entry.get("hash") for entry in entries)


def _is_signed(keys: PublicKeys, signature: object, statement: bytes) -> bool:
    try:
        return is_signed_by(keys.identity, bytes.fromhex(str(signature)), statement)
    except ValueError:
        return False


class Comparison(NamedTuple):
    verdict: str
    problems: list[str]


def compare(site: str, own: Path, coordinators: Path) -> Comparison:
    """Message by message, for the run that both record.

    A site that was gone on without may lack the last request, or have a reply that was not used.
    """
    theirs = [x for x in entries_in(coordinators) if site in (x.get("sender"), x.get("receiver"))]
    digests = {entry.get("digest") for entry in theirs}
    entries = list(entries_in(own))
    runs = {entry.get("run") for entry in entries if entry.get("digest") in digests}
    ours = [entry for entry in entries if entry.get("run") in runs]
    if not ours:
        return Comparison("", [f"The two ledgers have no message of site {site} in common."])
    known = {entry.get("digest") for entry in ours}
    unheard = [
        x
        for x in theirs
        if x.get("digest") not in known and (x is not theirs[-1] or "answers" in x)
    ]
    unused = [
        x
        for x in ours
        if x.get("digest") not in digests and (x is not ours[-1] or "answers" not in x)
    ]
    problems = [
        f"The {_words(x)} is in the coordinator's ledger, but not in site {site}'s."
        for x in unheard
    ]
    problems += [
        f"The {_words(x)} is in site {site}'s ledger, but not in the coordinator's." for x in unused
    ]
    verdict = (
        f"Site {site}'s ledger and the coordinator's agree on {len(known & digests)} messages."
    )
    return Comparison("" if problems else verdict, problems)


def _words(entry: LedgerEntry) -> str:
    return f"{'reply' if 'answers' in entry else 'request'} of round {entry.get('round')}"
