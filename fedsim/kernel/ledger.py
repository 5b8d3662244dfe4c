"""The record of every message, as a hash chain in JSON lines.

An entry's `hash` is the SHA-256 of the previous entry's hash followed by its own line up to
`, "hash"`. Kept payloads are files named by their `digest`.
"""

import json
from hashlib import sha256
from pathlib import Path
from typing import Any

LEDGER_FORMAT = 1
LEDGER = "ledger.jsonl"
PAYLOADS = "payloads"
COORDINATOR = "coordinator"
HASH_FIELD = ', "hash": "'

LedgerEntry = dict[str, Any]


def chain_hash(previous: str, body: str) -> str:
    return sha256((previous + body).encode()).hexdigest()


class Ledger:
    """Counts messages and keeps nothing: for simulated replicates."""

    def __init__(self) -> None:
        self.messages = 0
        self.bytes = 0
        self.head = ""

    def record(self, entry: LedgerEntry, payload: bytes | None) -> None:
        self.messages += 1
        self.bytes += entry["bytes"]

    def flush(self) -> None:
        """Make what was recorded survive the end of this process."""

    def absorb(self, buffered: "BufferedLedger", earlier_rounds: int = 0, **labels: Any) -> None:
        """Join the entries of work that was done elsewhere, each with some labels."""
        for entry, payload in buffered.entries:
            self.record(entry | {"round": entry["round"] + earlier_rounds, **labels}, payload)
        self.flush()


class BufferedLedger(Ledger):
    """Holds the entries of work done in another process until they can join the chain."""

    def __init__(self, keep_payloads: bool) -> None:
        super().__init__()
        self.entries: list[tuple[LedgerEntry, bytes | None]] = []
        self._keep = keep_payloads

    def record(self, entry: LedgerEntry, payload: bytes | None) -> None:
        super().record(entry, payload)
        if payload is not None:
            entry["digest"] = sha256(payload).hexdigest()
        self.entries.append((entry, payload if self._keep else None))


class FileLedger(Ledger):
    """Appends to a folder's ledger, carrying on from whatever is there."""

    def __init__(self, folder: Path, keep_payloads: bool) -> None:
        super().__init__()
        self._path = folder / LEDGER
        self._payloads = folder / PAYLOADS if keep_payloads else None
        self._lines: list[str] = []
        if self._payloads:
            self._payloads.mkdir(exist_ok=True)
        self._path.touch()
        with self._path.open("rb+") as file:
            whole = 0
            for line in file:
                if line.endswith(b"\n"):  # a killed writer can leave half a line
                    entry, whole = json.loads(line), whole + len(line)
                    super().record(entry, None)
                    self.head = entry["hash"]
            file.truncate(whole)

    def record(self, entry: LedgerEntry, payload: bytes | None) -> None:
        super().record(entry, payload)
        entry["format"], entry["number"] = LEDGER_FORMAT, self.messages
        if payload is not None:
            entry["digest"] = sha256(payload).hexdigest()
            if self._payloads:
                (self._payloads / entry["digest"]).write_bytes(payload)
        body = json.dumps(entry)[:-1]
        self.head = chain_hash(self.head, body)
        self._lines.append(f'{body}{HASH_FIELD}{self.head}"}}\n')

    def flush(self) -> None:
        with self._path.open("a", encoding="ascii", newline="") as file:
            file.write("".join(self._lines))
        self._lines.clear()
